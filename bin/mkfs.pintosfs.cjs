#!/usr/bin/env node
require("./load.cjs")("main").main(["mkfs", ...process.argv.slice(2)]);
