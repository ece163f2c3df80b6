#!/usr/bin/env node
const args = process.argv.slice(2);
// mount(8) gives no command, and its options third.
const mountArgs = args[0] === "mount" ? args.slice(1) : args[2] === "-o" ? args : undefined;
const daemon = mountArgs && require("../dist/cli/launch.cjs").daemonFor(mountArgs);
require("../dist/cli/main.cjs").main(args, daemon);
