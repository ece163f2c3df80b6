#!/usr/bin/env node
require("./load.cjs")("main").main(["fsck", ...process.argv.slice(2)]);
