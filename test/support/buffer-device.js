import assert from "node:assert/strict";

/** A device that reads from a buffer, and fails the test if it is asked for more. */
export function deviceOver(bytes) {
  return {
    name: "a buffer",
    size: bytes.length,
    *read(block, buffers) {
      for (const [index, buffer] of buffers.entries())
        assert.equal(bytes.copy(buffer, 0, (block + index) * buffer.length), buffer.length);
    },
  };
}
