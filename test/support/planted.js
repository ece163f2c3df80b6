/** A copy of the build and the tests with a fault in it, to show that a test can fail. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { REPOSITORY } from "./mounts.js";
import { scratch } from "./test.js";

/**
 * Replaces the first `text` in a file of the build; `$&` stands for it. Returns the copy's path.
 */
export function plantedCopy(t, file, text, replacement) {
  const copy = scratch(t);
  for (const part of ["dist", "test", "package.json"]) {
    fs.cpSync(join(REPOSITORY, part), join(copy, part), { recursive: true });
  }
  fs.symlinkSync(join(REPOSITORY, "node_modules"), join(copy, "node_modules"));
  const source = fs.readFileSync(join(copy, "dist", file), "utf8");
  assert.ok(source.includes(text), `${file} should hold: ${text}`);
  fs.writeFileSync(join(copy, "dist", file), source.replace(text, replacement));
  return copy;
}
