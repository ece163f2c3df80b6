/** `pintosfs undo`. */
import type { Command } from "commander";
import { formatSize } from "../../encoding/sizes.js";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import { printLines } from "../output.js";

async function undo(
  file: string,
  image: string,
  { offset, force }: ImageFlags & { force?: boolean },
) {
  const { undo: putBack } = await import("../../node/undo.js");
  const { runAlone } = await import("../../threads/thread.js");
  const { withDevice } = await import("../images.js");
  const bytes = await withDevice(image, { readOnly: false, offset, isBrief: true }, (device) =>
    runAlone(putBack(device, file, force)),
  );
  await printLines([`${image}: put ${formatSize(bytes)} back; it is as it was before the repair`]);
}

export function addUndo(program: Command): void {
  define(program, "undo <file> <image>", "put back what a repair overwrote", [
    "undo disk.undo disk.img",
  ])
    .option("-f, --force", "even if the image has been written to since")
    .action(undo);
}
