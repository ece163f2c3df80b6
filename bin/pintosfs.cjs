#!/usr/bin/env node
const load = require("./load.cjs");

const args = process.argv.slice(2);
const daemon = args[0] === "mount" ? load("launch").daemonFor(args.slice(1)) : undefined;
load("main").main(args, daemon);
