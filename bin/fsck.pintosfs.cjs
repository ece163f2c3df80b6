#!/usr/bin/env node
require("../dist/cli/main.cjs").main(["fsck", ...process.argv.slice(2)]);
