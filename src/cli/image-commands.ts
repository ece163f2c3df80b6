/** `pintosfs mkfs`, `info`, `resize` and `trim`. */

import { trim as trimVolume } from "../core/space.js";
import type { Volume } from "../core/volume.js";
import { mountOfImage } from "../daemon/mount-point.js";
import { FsError } from "../device/errors.js";
import { formatSize, parseOffset, parseSize } from "../encoding/sizes.js";
import { fs } from "../host/fs.js";
import type { MkfsOptions } from "../node/mkfs/mkfs.js";
import { awaiting, runAlone } from "../threads/thread.js";
import type { Growth } from "../tools/growth.js";
import { describeVolume } from "../tools/inspect/describe.js";
import { resize as grow } from "../tools/resize.js";
import { type ImageFlags, withDevice, withVolume } from "./images.js";
import { interruptibly } from "./interrupts.js";
import { LiveMount, refuseLoopDevicesOver } from "./live-mount.js";
import { copyProgress, fieldLines, printJson, printLines, warn, withProgress } from "./output.js";

export function describe({ disk }: Volume, image: string, offset?: string) {
  const mount = disk.transactions.readOnly && mountOfImage(image, parseOffset(offset));
  return {
    ...describeVolume(disk),
    ...(mount && !mount.readOnly && { state: `mounted on ${mount.directory}` }),
  };
}

/** The mount that a path is the directory or the image of, if there is one. */
function mountAt(path: string, given: string | undefined): LiveMount | undefined {
  const offset = parseOffset(given);
  const isMounted =
    fs.statSync(path, { throwIfNoEntry: false })?.isDirectory() || mountOfImage(path, offset);
  return isMounted ? new LiveMount(path, offset) : undefined;
}

export async function mkfs(
  image: string,
  size: string | undefined,
  flags: MkfsOptions & ImageFlags & { quiet?: boolean },
) {
  if (size !== undefined && flags.size !== undefined)
    throw new FsError("EINVAL", "the size is given twice; leave one out");
  // To mkfs.ext4 a bare number in this place is KiB.
  const options = { size: size?.replace(/^\d+$/, "$&K"), ...flags, onWarning: warn };
  const { mkfs: format } = await import("../node/mkfs/mkfs.js");
  await interruptibly((signal) =>
    withProgress((show) => format(image, { ...options, signal, onProgress: copyProgress(show) })),
  );
  if (flags.quiet) return;
  const made = await withVolume(image, { readOnly: true, offset: flags.offset }, async ({ disk }) =>
    describeVolume(disk),
  );
  await printLines([
    `${image}: ${formatSize(made.size)}, ${made.profile} profile, ` +
      `${formatSize(made.freeBlocks * made.blockSize)} free`,
  ]);
}

export function volumeLines(volume: ReturnType<typeof describeVolume>): string[] {
  const blocks = (count: number) => `${formatSize(count * volume.blockSize)} (${count} blocks)`;
  return fieldLines([
    ["format", `pintosfs version ${volume.version}`],
    ["profile", `${volume.profile}, ${volume.blockSize}-byte blocks`],
    ["label", volume.label || "(none)"],
    ["uuid", volume.uuid],
    ["created", volume.created],
    ["state", volume.state.replace(/^needs recovery$/, "$&, which the next mount does")],
    ["features", volume.features.join(", ") || "(none)"],
    ["size", blocks(volume.blocks)],
    ["used", blocks(volume.usedBlocks)],
    ["free", blocks(volume.freeBlocks)],
    ["inodes", volume.inodes],
    ["groups", `${volume.groups}, ${volume.initialisedGroups} in use`],
    ["log", `${blocks(volume.logBlocks)} from block ${volume.logStart}`],
    ["backup", `superblock in block ${volume.backupSuperblock}`],
  ]);
}

export async function info(
  image: string,
  { json, offset }: ImageFlags & { json?: boolean },
): Promise<void> {
  const volume = await withVolume(image, { readOnly: true, offset }, async (opened) =>
    describe(opened, image, offset),
  );
  await (json ? printJson(volume) : printLines(volumeLines(volume)));
}

export async function resize(image: string, text: string, { offset }: ImageFlags): Promise<void> {
  const size = { bytes: parseSize(text.replace(/^\s*\+/, "")), isMore: /^\s*\+/.test(text) };
  const mount = mountAt(image, offset);
  if (mount) {
    const status = mount.ask("status");
    await refuseLoopDevicesOver(mount.entry, status, size.bytes + (size.isMore ? status.size : 0));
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

export async function trim(image: string, { offset }: ImageFlags): Promise<void> {
  const trimImage = () =>
    withVolume(image, { readOnly: false, offset, isBrief: true }, (volume) =>
      volume.run(trimVolume(volume.disk)),
    );
  const bytes = mountAt(image, offset)?.ask<{ bytes: number }>("trim").bytes ?? (await trimImage());
  await printLines([`${image}: ${formatSize(bytes)} trimmed`]);
}
