/**
 * Grows a volume. New groups are written on first use, and the summary counts used blocks rather
 * than free ones, so the whole change is one field of the superblock: a crash leaves the old size
 * or the new.
 */

import type { Device } from "../device/device.js";
import { FsError } from "../device/errors.js";
import { exactSize, formatSize } from "../encoding/sizes.js";
import {
  profileOf,
  readSuperblock,
  type Superblock,
  writeSuperblock,
} from "../format/superblock.js";
import type { Thread } from "../threads/thread.js";
import { checkPlan } from "./mkfs.js";

/** In bytes. */
export interface Growth {
  before: number;
  after: number;
}

/** A size in bytes, or with `isMore` so many bytes more than now. */
export interface NewSize {
  bytes: number;
  isMore?: boolean;
}

/** A word as a shell must be given it. */
function quoted(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/** A volume cannot shrink, since an inode's number is its block's. This names the way round. */
export function refuseToShrink(name: string, offset: number, { before, after }: Growth): void {
  if (after >= before) return;
  const smaller = quoted(`smaller-${name.split(/[/\\]/).at(-1)}`);
  const from = `--from ${quoted(name)}${offset > 0 ? ` --from-offset ${exactSize(offset)}` : ""}`;
  throw new FsError(
    "EINVAL",
    `${name} has ${formatSize(before)} and can only grow; copy it into a smaller image with ` +
      `\`pintosfs mkfs ${smaller} ${from} --size ${exactSize(after)}\`, ` +
      "or with --size auto into the smallest",
  );
}

export function planGrowth(
  name: string,
  superblock: Superblock,
  { bytes, isMore }: NewSize,
  offset = 0,
): Growth {
  const { blockSize, blockCount } = superblock;
  const before = blockCount * blockSize;
  const after = Math.floor((bytes + (isMore ? before : 0)) / blockSize) * blockSize;
  refuseToShrink(name, offset, { before, after });
  checkPlan({ profile: profileOf(superblock), size: after });
  return { before, after };
}

/** For a volume that is not open. `extend` lengthens the device, or throws. */
export function* resize(
  device: Device & { offset?: number },
  size: NewSize,
  extend?: (before: number, after: number) => Thread<void>,
) {
  const superblock = yield* readSuperblock(device);
  const { before, after } = planGrowth(device.name, superblock, size, device.offset);
  if (extend) yield* extend(before, after);
  yield* device.flush();
  yield* writeSuperblock(device, { ...superblock, blockCount: after / superblock.blockSize });
  return { before, after };
}
