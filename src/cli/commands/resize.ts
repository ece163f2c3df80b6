/** `pintosfs resize`. */
import type { Command } from "commander";
import { formatSize, parseSize } from "../../encoding/sizes.js";
import type { Growth } from "../../tools/resize.js";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import { printLines } from "../output.js";

async function resize(image: string, text: string, { offset }: ImageFlags): Promise<void> {
  const { awaiting, runAlone } = await import("../../threads/thread.js");
  const { refuseToShrink, resize: grow } = await import("../../tools/resize.js");
  const { withDevice } = await import("../images.js");
  const { mountAt } = await import("../live-mount.js");
  const { refuseLoopDevicesOver } = await import("../../daemon/loop-devices.js");
  const size = { bytes: parseSize(text.replace(/^\s*\+/, "")), isMore: /^\s*\+/.test(text) };
  const mount = mountAt(image, offset);
  if (mount) {
    const status = mount.ask("status");
    const after = size.bytes + (size.isMore ? status.size : 0);
    // The mount would refuse too, but one of an earlier release names no way out.
    refuseToShrink(status.image, status.options.offset, { before: status.size, after });
    await refuseLoopDevicesOver(mount.entry, status, after);
  }
  const { before, after } = mount
    ? mount.ask<Growth>("resize", size.bytes, Number(size.isMore))
    : await withDevice(image, { readOnly: false, offset, isBrief: true }, (device) =>
        runAlone(
          grow(device, size, function* (own, wanted) {
            yield* awaiting(device.refuseLoopDevices(wanted));
            yield* device.extend(own, wanted);
          }),
        ),
      );
  await printLines([
    `${image}: ${before === after ? "already" : `grown from ${formatSize(before)} to`} ` +
      `${formatSize(after)}`,
  ]);
}

export function addResize(program: Command): void {
  define(program, "resize <image> <size>", "grow an image or a mount", [
    "resize disk.img 20G",
    "resize /mnt/p +1G",
  ]).action(resize);
}
