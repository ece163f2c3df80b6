/** Going back to an inode by a number that was kept without a reference, as a file handle is. */

import { FsError } from "../../device/errors.js";
import type { Inode } from "../../format/inode.js";
import { isFrozen } from "../../format/snapshots.js";
import type { Thread } from "../../threads/thread.js";
import type { Volume } from "../volume.js";

/** The inode, with a reference, if there still is one. */
export function* reopenByNumber(
  { disk, inodes }: Volume,
  number: number,
): Thread<Inode | undefined> {
  const wasOpen = inodes.open.get(number) !== undefined;
  if (!isFrozen(number) && !disk.layout.canBeInode(number)) return undefined;
  inodes.retain(number);
  try {
    const isUsed = isFrozen(number) || (yield* disk.freeMap.isUsed(number));
    const inode = isUsed ? yield* inodes.load(number) : undefined;
    if (inode && (inode.links > 0 || (wasOpen && inodes.unlinked.has(number)))) return inode;
  } catch (error) {
    if (!(error instanceof FsError)) throw error;
  }
  inodes.release(number);
  return undefined;
}
