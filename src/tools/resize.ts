/**
 * Grows a volume. New groups are written on first use, and the summary counts used blocks rather
 * than free ones, so the whole change is one field of the superblock: a crash leaves the old size
 * or the new.
 */

import type { Device } from "../device/device.js";
import { FsError } from "../device/errors.js";
import { formatSize } from "../encoding/sizes.js";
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

export function planGrowth(
  name: string,
  superblock: Superblock,
  { bytes, isMore }: NewSize,
): Growth {
  const { blockSize, blockCount } = superblock;
  const before = blockCount * blockSize;
  const after = Math.floor((bytes + (isMore ? before : 0)) / blockSize) * blockSize;
  if (after < before)
    throw new FsError(
      "EINVAL",
      `${name} has ${formatSize(before)} and can only grow; give a larger size`,
    );
  checkPlan({ profile: profileOf(superblock), size: after });
  return { before, after };
}

/** For a volume that is not open. `extend` lengthens the device, or throws. */
export function* resize(
  device: Device,
  size: NewSize,
  extend?: (before: number, after: number) => Thread<void>,
) {
  const superblock = yield* readSuperblock(device);
  const { before, after } = planGrowth(device.name, superblock, size);
  if (extend) yield* extend(before, after);
  yield* device.flush();
  yield* writeSuperblock(device, { ...superblock, blockCount: after / superblock.blockSize });
  return { before, after };
}
