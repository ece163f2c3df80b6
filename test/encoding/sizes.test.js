import assert from "node:assert/strict";
import { formatSize, parseSize } from "../../dist/encoding/sizes.js";
import { MIB, test } from "../support/test.js";

test("sizes read as people type them", () => {
  for (const text of [
    "64M",
    "64m",
    "64MB",
    "64MiB",
    "64 mib",
    " 64Mi ",
    "65536K",
    "67108864",
    "67108864 bytes",
  ]) {
    assert.equal(parseSize(text), 64 * MIB, text);
  }
  assert.equal(parseSize("1.5G"), 1536 * MIB);
  assert.equal(parseSize("1 GiB"), 1024 * MIB);
  assert.equal(formatSize(1536 * MIB), "1.5 GiB");
});

test("what is not a size is refused, with an example", () => {
  for (const text of ["", "G", "-1G", "1,5G", "1e9", "10X", "1G1", "0x10", Number.NaN, -1]) {
    assert.throws(() => parseSize(text), /is not a size; write it like 64M/, `${text}`);
  }
});
