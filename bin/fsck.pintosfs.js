#!/usr/bin/env node
import { main } from "../dist/cli/main.js";

await main(["fsck", ...process.argv.slice(2)]);
