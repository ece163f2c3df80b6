/** `pintosfs trim`. */
import type { Command } from "commander";
import { formatSize } from "../../encoding/sizes.js";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import { printLines } from "../output.js";

async function trim(image: string, { offset }: ImageFlags): Promise<void> {
  const { trim: trimVolume } = await import("../../core/space.js");
  const { withVolume } = await import("../images.js");
  const { mountAt } = await import("../live-mount.js");
  const trimImage = () =>
    withVolume(image, { readOnly: false, offset, isBrief: true }, (volume) =>
      volume.run(trimVolume(volume.disk)),
    );
  const bytes = mountAt(image, offset)?.ask<{ bytes: number }>("trim").bytes ?? (await trimImage());
  await printLines([`${image}: ${formatSize(bytes)} trimmed`]);
}

export function addTrim(program: Command): void {
  define(
    program,
    "trim <image>",
    "give the free space of an image or a mount back to the host",
    ["trim disk.img"],
    ["-v"],
  ).action(trim);
}
