/** The linters catch what would tie the portable layers to Node, or another layer to a platform. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { attempt, REPOSITORY } from "../support/mounts.js";
import { scratch } from "../support/test.js";

/** Runs a linter with our rules on a tree of only these files, and returns those that it names. */
function refused(t, files, linter, ...args) {
  const cwd = scratch(t);
  for (const name of [".dependency-cruiser.cjs", ".gitignore", "biome.json", "tsconfig.json"])
    fs.copyFileSync(join(REPOSITORY, name), join(cwd, name));
  fs.symlinkSync(join(REPOSITORY, "node_modules"), join(cwd, "node_modules"));
  for (const [name, text] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(cwd, "src", name)), { recursive: true });
    fs.writeFileSync(join(cwd, "src", name), text);
  }
  const program = join(REPOSITORY, "node_modules/.bin", linter);
  const { status, stdout, stderr } = attempt(process.execPath, [program, ...args, "src"], { cwd });
  assert.notEqual(status, 0);
  return Object.keys(files).filter((name) => (stdout + stderr).includes(name));
}

test("a portable layer may import neither Node, nor the host, nor just any package", (t) => {
  const wrong = {
    "core/zlib.ts": 'import "node:zlib";',
    "api/fs/late.ts": 'await import("fs");',
    "tools/package.ts": 'import "koffi";',
    "format/upward.ts": 'import "../host/door.js";',
    // The report names both ends of that import.
    "host/door.ts": "",
  };
  const right = { "host/fine.ts": 'import "node:fs";', "tools/fine.ts": 'import "minimatch";' };
  assert.deepEqual(refused(t, { ...wrong, ...right }, "depcruise"), Object.keys(wrong));
});

test("a portable layer uses no global of Node's, and only host asks for the platform", (t) => {
  const wrong = {
    "api/fs/process.ts": "process.cwd();",
    "threads/immediate.ts": "setImmediate(() => {});",
    "cli/member.ts": "console.log(process.platform);",
    "node/part.ts": "export const { platform } = process;",
    "daemon/named.ts": 'import { platform } from "node:os";\nplatform();',
  };
  const right = {
    "host/fine.ts": "console.log(process.platform);",
    "cli/fine.ts": "process.cwd();",
    "core/fine.ts": "Buffer.alloc(1);",
  };
  assert.deepEqual(refused(t, { ...wrong, ...right }, "biome", "lint"), Object.keys(wrong));
});
