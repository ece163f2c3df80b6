#!/usr/bin/env node
import { main } from "../dist/cli/main.js";

await main(["mkfs", ...process.argv.slice(2)]);
