/** `pintosfs mkdir`. */
import type { Command } from "commander";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";

async function mkdir(
  operands: string[],
  { parents, offset }: ImageFlags & { parents?: boolean },
): Promise<void> {
  const { UMASK } = await import("../../api/fs/arguments.js");
  const { makeDirectories } = await import("../../api/tree.js");
  const { Walk } = await import("../../api/walk.js");
  const { forEachOperand } = await import("../operands.js");
  return forEachOperand(
    operands,
    { verb: "make the directory", readOnly: false, literally: true, offset },
    (volume, path) =>
      Walk.run<unknown>(volume, (walk) =>
        parents ? makeDirectories(walk, path, 0o777, UMASK) : walk.mkdir(path, 0o777, UMASK),
      ),
  );
}

export function addMkdir(program: Command): void {
  define(program, "mkdir <image:path...>", "make directories in an image", [
    "mkdir -p disk.img:/a/b/c",
  ])
    .option("-p, --parents", "make the parents too, and do not mind what exists")
    .action(mkdir);
}
