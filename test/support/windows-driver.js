/** The start of each script that `wine.js` runs. It runs commands in this very process. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { createRequire } from "node:module";
import path from "node:path";
import * as library from "pintosfs";

const { main } = createRequire(import.meta.url)("./node_modules/pintosfs/dist/cli/main.cjs");

async function pintosfs(args) {
  const said = { stdout: "", stderr: "" };
  for (const stream of Object.keys(said)) {
    process[stream].write = (text, done) => {
      said[stream] += text;
      done?.();
      return true;
    };
  }
  try {
    await main(args);
    return { ...said, status: process.exitCode ?? 0 };
  } finally {
    for (const stream of Object.keys(said)) delete process[stream].write;
    process.exitCode = 0;
  }
}

/** Returns what the command printed. */
async function ok(...args) {
  const { status, stdout, stderr } = await pintosfs(args);
  assert.equal(status, 0, `${args.join(" ")}: ${stdout}${stderr}`);
  return stdout;
}

/** Returns the complaint, which must match. */
async function refused(pattern, ...args) {
  const { status, stderr } = await pintosfs(args);
  assert.notEqual(status, 0, `${args.join(" ")} succeeded`);
  assert.match(stderr, pattern);
  assert.doesNotMatch(stderr, /internal error/);
  return stderr;
}

assert.equal(process.platform, "win32");
Object.assign(globalThis, { assert, fs, path, library, ok, refused, pintosfs });
