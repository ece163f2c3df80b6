/** `pintosfs cat`. */
import type { Command } from "commander";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import { write } from "../output.js";

async function cat(operands: string[], { offset }: ImageFlags): Promise<void> {
  const { Walk } = await import("../../api/walk.js");
  const { CHUNK_BYTES } = await import("../../node/copy/tree.js");
  const { forEachOperand } = await import("../operands.js");
  const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
  return forEachOperand(
    operands,
    { verb: "read", readOnly: true, offset },
    async (volume, path) => {
      const { number } = await Walk.run(volume, (walk) => walk.resolve(path, { follow: true }));
      for (let position = 0, count = buffer.length; count === buffer.length; position += count) {
        count = await volume.run(volume.files.read(number, position, buffer));
        await write(buffer.subarray(0, count));
      }
    },
  );
}

export function addCat(program: Command): void {
  define(program, "cat <image:path...>", "print files of an image", [
    "cat disk.img:/notes.txt",
  ]).action(cat);
}
