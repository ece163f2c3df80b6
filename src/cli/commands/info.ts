/** `pintosfs info`. */
import type { Command } from "commander";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import { printJson, printLines } from "../output.js";
import { volumeLines } from "../text/volume.js";

async function info(
  image: string,
  { json, offset }: ImageFlags & { json?: boolean },
): Promise<void> {
  const { withVolume, describeImage } = await import("../images.js");
  const volume = await withVolume(image, { readOnly: true, offset }, async (opened) =>
    describeImage(opened, image, offset),
  );
  await (json ? printJson(volume) : printLines(volumeLines(volume)));
}

export function addInfo(program: Command): void {
  define(program, "info <image>", "show an image's size, use and state", ["info disk.img"])
    .option("--json", "print JSON")
    .action(info);
}
