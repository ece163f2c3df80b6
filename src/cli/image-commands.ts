/** `pintosfs mkfs`, `info`, `resize` and `trim`. */
import { statSync } from "node:fs";
import { trim as trimVolume } from "../api/space.js";
import type { Volume } from "../core/volume.js";
import { formatSize, parseOffset, parseSize } from "../format/sizes.js";
import { readSuperblock } from "../format/superblock.js";
import { mountOfImage } from "../fuse/mount-point.js";
import { makeRoomFor } from "../host/room.js";
import { FsError } from "../os/errors.js";
import { runAlone } from "../threads/thread.js";
import { describeVolume } from "../tools/inspect/describe.js";
import type { MkfsOptions } from "../tools/mkfs/mkfs.js";
import { resize as grow, planGrowth } from "../tools/resize.js";
import { type ImageFlags, snapshotOf, withDevice, withVolume } from "./images.js";
import { interruptibly } from "./interrupts.js";
import { LiveMount } from "./live-mount.js";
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
    statSync(path, { throwIfNoEntry: false })?.isDirectory() || mountOfImage(path, offset);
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
  const { mkfs: format } = await import("../tools/mkfs/mkfs.js");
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
  const growMounted = async ({ directory }: LiveMount) => {
    const snapshot = await snapshotOf(directory, image);
    const superblock = await runAlone(readSuperblock(snapshot)).finally(() =>
      runAlone(snapshot.close()),
    );
    const sizes = planGrowth(image, superblock, size);
    mount!.ask("grow", sizes.after / superblock.blockSize);
    return sizes;
  };
  const { before, after } = await (mount
    ? growMounted(mount)
    : withDevice(image, { readOnly: false, offset }, (device) =>
        runAlone(grow(device, size, (from, to) => makeRoomFor(device, from, to))),
      ));
  await printLines([
    `${image}: ${before === after ? "already" : `grown from ${formatSize(before)} to`} ` +
      `${formatSize(after)}`,
  ]);
}

export async function trim(image: string, { offset }: ImageFlags): Promise<void> {
  const trimImage = () =>
    withVolume(image, { readOnly: false, offset }, (volume) => volume.run(trimVolume(volume.disk)));
  const bytes = mountAt(image, offset)?.ask<{ bytes: number }>("trim").bytes ?? (await trimImage());
  await printLines([`${image}: ${formatSize(bytes)} trimmed`]);
}
