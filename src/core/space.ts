/** The space of an open volume: counting it, giving the free part back, and adding more. */

import { FsError } from "../device/errors.js";
import { INDIRECT_LEVELS } from "../format/inode.js";
import type { Thread } from "../threads/thread.js";
import type { Disk } from "./disk.js";

/**
 * statfs(2), once the deletions under way have finished. Any free block can become an inode. What
 * is available leaves out the inode, the entry and the pointers that one file of that size needs.
 */
export function* usageOf({ layout, freeMap, summary, shape, transactions }: Disk) {
  yield* transactions.background.finish();
  const free = freeMap.available;
  const overhead = Math.ceil(free / (shape.pointersPerBlock - 1)) + 2 * INDIRECT_LEVELS + 2;
  return {
    bsize: layout.blockSize,
    blocks: layout.dataBlocks - layout.repairBlocks,
    bfree: free,
    bavail: Math.max(0, free - overhead),
    files: summary.inodeCount + free,
    ffree: free,
  };
}

/**
 * Discards the empty log, and the free runs of `least` bytes or more in a range of bytes. Returns
 * the bytes of those runs, up to the free space: statfs does not count what is kept for a repair.
 */
export function* trim(
  disk: Disk,
  position = 0,
  length = Number.POSITIVE_INFINITY,
  least = 1,
): Thread<number> {
  const { layout, transactions, freeMap } = disk;
  if (!transactions.writable) throw new FsError("EROFS");
  const first = Math.ceil(position / layout.blockSize);
  const end = Math.floor((position + length) / layout.blockSize);
  const leastBlocks = Math.max(1, Math.ceil(least / layout.blockSize));
  let count = 0;
  let isPossible = false;
  function* discardAll(): Thread<void> {
    isPossible = yield* disk.discardLog();
    for (let group = 0; isPossible && group < layout.groupCount; group++) {
      const from = Math.max(first, layout.dataStart(group));
      const to = Math.min(end, layout.groupEnd(group));
      if (from < to) count += yield* freeMap.discard(from, to, leastBlocks);
    }
  }
  yield* transactions.background.finish();
  yield* transactions.checkpoint({}, discardAll);
  if (isPossible) return Math.min(count, freeMap.available) * layout.blockSize;
  const cause = "the host cannot free parts of the image, or a command is reading it";
  throw new FsError("ENOTSUP", `${cause}; keep it on ext4, XFS or btrfs`);
}

/**
 * New groups are written on first use, and the summary counts used blocks rather than free ones, so
 * growing changes one field of the superblock: a crash leaves the old size or the new.
 */
export function* grow(disk: Disk, blockCount: number): Thread<void> {
  const { layout, transactions, freeMap, device } = disk;
  if (!transactions.writable) throw new FsError("EROFS");
  // The device's new length must be durable before the superblock relies on it.
  yield* device.flush();
  yield* transactions.checkpoint({ blockCount });
  layout.resize(blockCount);
  freeMap.full.clear();
}
