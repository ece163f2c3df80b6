/**
 * The inodes that watchers and working directories hold on to. Unlike a descriptor, these must not
 * stand in the way of a restore, so they let go for it and then take hold again.
 */
import { reopenByNumber } from "../core/inode/reopen.js";
import type { Volume } from "../core/volume.js";
import { ROOT_INODE } from "../format/layout.js";
import { isFrozen } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";

/** The number of an inode that a restore has taken away. Nothing is found there. */
export const NOWHERE = 0;

/** All its users share one reference to the inode. */
export interface Anchor {
  number: number;
  users: number;
  isHeld: boolean;
}

export class Anchors {
  private readonly all = new Map<number, Anchor>();

  constructor(private readonly volume: Volume) {}

  has(number: number): boolean {
    return this.all.has(number);
  }

  /** The caller has a reference to the inode, or an anchor on it. */
  add(number: number): Anchor {
    const anchor = this.all.get(number) ?? { number, users: 0, isHeld: number !== NOWHERE };
    if (anchor.users++ === 0 && anchor.isHeld) {
      this.volume.inodes.retain(number);
      this.all.set(number, anchor);
    }
    return anchor;
  }

  remove(anchor: Anchor): void {
    if (--anchor.users > 0) return;
    this.all.delete(anchor.number);
    this.letGo(anchor);
  }

  /** No block of a snapshot is reused, so an inode that is there afterwards is the same file. */
  *across(restore: Thread<void>): Thread<void> {
    const lifted = [...this.all.values()].filter(
      ({ number }) => number !== ROOT_INODE && !isFrozen(number),
    );
    for (const anchor of lifted) this.letGo(anchor);
    try {
      yield* restore;
    } finally {
      for (const anchor of lifted) {
        anchor.isHeld = (yield* reopenByNumber(this.volume, anchor.number)) !== undefined;
        if (anchor.isHeld && anchor.users > 0) continue;
        this.all.delete(anchor.number);
        this.letGo(anchor);
        anchor.number = NOWHERE;
      }
    }
  }

  private letGo(anchor: Anchor): void {
    if (anchor.isHeld) this.volume.inodes.release(anchor.number);
    anchor.isHeld = false;
  }
}
