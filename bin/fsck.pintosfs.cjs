#!/usr/bin/env node
// Left alone, this signal would open Node's debugger on a port.
process.on("SIGUSR1", () => {});
require("../dist/cli/main.cjs").main(["fsck", ...process.argv.slice(2)]);
