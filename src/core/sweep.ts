/**
 * Reads ahead for a walk through a whole tree. A tree that was written in one go lies on the device
 * in the order of the walk, each file's contents after its inode. For as long as the inodes come in
 * that order, the blocks in use after them are fetched, in a window that grows with the stretch.
 */
import { FsError } from "../device/errors.js";
import { hasBit } from "../format/bitmap.js";
import { isFrozen } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";
import type { Disk } from "./disk.js";

/** In blocks. An inode that lies further on than this starts a new stretch. */
const WIDEST = 256;
/** In a tree that is scattered, so many inodes seldom come in order. */
const LEAST_STREAK = 8;

export class Sweep {
  private last = 0;
  private streak = 0;
  /** The first block that has not been fetched yet. */
  private fetched = 0;

  constructor(private readonly disk: Disk) {}

  /** Notes that the walk has come to an inode. Returns whether it is time to `fetch`. */
  pass(number: number): boolean {
    const goesOn = number > this.last && number <= this.last + WIDEST && !isFrozen(number);
    this.last = number;
    this.streak = goesOn ? this.streak + 1 : 0;
    if (number < this.fetched - 2 * WIDEST) this.fetched = 0;
    return this.streak >= LEAST_STREAK && this.fetched - number <= this.window / 2;
  }

  *fetch(): Thread<void> {
    const { layout, freeMap } = this.disk;
    const group = layout.groupOf(this.last);
    const start = Math.max(this.fetched, this.last + 1);
    const limit = Math.min(start + this.window, layout.groupEnd(group));
    this.fetched = Math.max(start, limit);
    if (start >= limit) return;
    try {
      const bits = yield* freeMap.bitsOf(group);
      let end = start;
      while (end < limit && hasBit(bits, end % layout.groupSize)) end++;
      this.disk.prefetch({ start, count: end - start });
    } catch (error) {
      // A damaged free map must keep nobody from their files.
      if (!(error instanceof FsError)) throw error;
    }
  }

  private get window(): number {
    return Math.min(2 * this.streak, this.disk.longestRun);
  }
}
