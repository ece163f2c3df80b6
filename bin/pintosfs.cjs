#!/usr/bin/env node
const load = require("./load.cjs");

const args = process.argv.slice(2);
// mount(8) gives no command, and its options third.
const mountArgs = args[0] === "mount" ? args.slice(1) : args[2] === "-o" ? args : undefined;
const daemon = mountArgs && load("launch").daemonFor(mountArgs);
load("main").main(args, daemon);
