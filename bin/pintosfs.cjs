#!/usr/bin/env node
require("./load.cjs")("main").main(process.argv.slice(2));
