#!/usr/bin/env node
require("../dist/cli/main.cjs").main(["mkfs", ...process.argv.slice(2)]);
