/** The sizes that a volume can grow to. */
import { FsError } from "../device/errors.js";
import { formatSize } from "../encoding/sizes.js";
import { profileOf, type Superblock } from "../format/superblock.js";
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
