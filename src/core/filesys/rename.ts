/**
 * rename(2), with its "no-replace", "exchange" and "whiteout" forms, as one transaction.
 *
 * Only a rename across directories can change who is whose ancestor. Those take turns, so each can
 * learn the ancestry first and then lock from the top down.
 */

import { damaged, FsError } from "../../device/errors.js";
import { DOT_DOT, type Entry, isOrdinaryName, KEY } from "../../format/directory-node.js";
import type { Owner } from "../../format/environment.js";
import { type Inode, isDirectory, SETGID, TYPE } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { Lock } from "../../threads/synch.js";
import type { Thread } from "../../threads/thread.js";
import type { Directories } from "../directory.js";
import type { Disk } from "../disk.js";
import type { Orphans } from "../inode/orphans.js";
import { checkUnprotected, type InodeTable } from "../inode/table.js";
import { STEP_BLOCKS } from "../step.js";
import { checkRemovable, type Filesys, matching } from "./filesys.js";

export interface Location {
  parent: number;
  name: Buffer;
}

export interface RenameOptions {
  mode?: "replace" | "no-replace" | "exchange";
  /** Leaves a device 0:0 of this owner's under the old name, which is how overlays hide a file. */
  whiteout?: Owner;
}

/** One end of a rename. */
interface End extends Location {
  /** The directory and all above it; empty in a rename within one directory. */
  ancestry: Set<number>;
}

/** The inodes that a rename has locked. */
type Locked = Map<number, Inode>;

export class Renamer {
  private readonly acrossDirectories: Lock;

  constructor(
    private readonly disk: Disk,
    private readonly inodes: InodeTable,
    private readonly directories: Directories,
    private readonly orphans: Orphans,
    private readonly filesys: Filesys,
  ) {
    this.acrossDirectories = new Lock(disk.scheduler, "the rename lock");
  }

  *rename(from: Location, to: Location, options: RenameOptions = {}): Thread<void> {
    if (!isOrdinaryName(from.name) || !isOrdinaryName(to.name)) throw new FsError("EBUSY");
    const isSettled = yield* this.disk.transactions.run(STEP_BLOCKS, () =>
      this.step(from, to, options),
    );
    if (!isSettled) yield* this.orphans.trim(from.parent);
  }

  /** Returns false if the source directory became empty, and has more blocks to give back. */
  private *step(from: Location, to: Location, options: RenameOptions): Thread<boolean> {
    const isAcross = from.parent !== to.parent;
    const locked: Locked = new Map();
    if (isAcross) yield* this.acrossDirectories.acquire();
    try {
      const aboveFrom = isAcross ? yield* this.ancestryOf(from.parent) : new Set<number>();
      const aboveTo = isAcross ? yield* this.ancestryOf(to.parent) : aboveFrom;
      const fromFirst =
        aboveTo.has(from.parent) || (!aboveFrom.has(to.parent) && from.parent < to.parent);
      yield* this.lock(locked, fromFirst ? [from.parent, to.parent] : [to.parent, from.parent]);
      const source = { parent: from.parent, name: from.name, ancestry: aboveFrom };
      const target = { parent: to.parent, name: to.name, ancestry: aboveTo };
      yield* this.move(locked, source, target, options);
      return yield* this.filesys.shrinkIfEmpty(locked.get(from.parent)!);
    } finally {
      try {
        yield* this.unlock([...locked.values()]);
      } finally {
        if (isAcross) this.acrossDirectories.release();
      }
    }
  }

  private *move(locked: Locked, from: End, to: End, { mode = "replace", whiteout }: RenameOptions) {
    const { filesys, directories, inodes } = this;
    const [oldParent, newParent] = [locked.get(from.parent)!, locked.get(to.parent)!];
    const { entry: source } = yield* filesys.locate(oldParent, from.name);
    const { entry: target, key } = yield* filesys.locate(newParent, to.name);
    if (!source || (mode === "exchange" && !target)) throw new FsError("ENOENT");
    if (target && mode === "no-replace") throw new FsError("EEXIST");
    if (to.ancestry.has(source.target)) throw new FsError("EINVAL");
    if (target && from.ancestry.has(target.target)) {
      throw new FsError(mode === "exchange" ? "EINVAL" : "ENOTEMPTY");
    }
    if (source.target === target?.target) return;

    const entries = target ? [source, target].sort(inLockOrder) : [source];
    yield* this.lock(
      locked,
      entries.map((entry) => entry.target),
    );
    const moved = matching(source, locked.get(source.target)!);
    const other = target && matching(target, locked.get(target.target)!);
    for (const inode of [oldParent, moved, other ?? moved]) checkUnprotected(inode);
    checkUnprotected(newParent, !other);
    if (other && mode === "replace")
      checkRemovable(other, isDirectory(moved) ? "directory" : "file");

    const group = oldParent.mode & SETGID ? { gid: oldParent.gid } : {};
    // Only these first changes can run out of space.
    const marker =
      whiteout && (yield* inodes.allocate({ mode: TYPE.characterDevice, ...whiteout, ...group }));
    try {
      if (other) yield* directories.redirect(newParent, key, source);
      else yield* directories.add(newParent, { ...source, key, name: to.name });
    } catch (error) {
      if (marker) yield* inodes.free(marker);
      throw error;
    }
    yield* this.adopt(moved, oldParent, newParent);
    if (other && mode === "exchange") {
      yield* directories.redirect(oldParent, source.key, target);
      yield* this.adopt(other, newParent, oldParent);
      return;
    }
    if (!marker) yield* directories.remove(oldParent, source.key);
    else
      yield* directories.redirect(oldParent, source.key, {
        target: marker.number,
        type: marker.mode,
      });
    filesys.touch(oldParent);
    if (other) yield* filesys.dropName(newParent, other);
  }

  private *adopt(inode: Inode, oldParent: Inode, newParent: Inode): Thread<void> {
    inode.ctime = this.filesys.touch(newParent);
    if (!isDirectory(inode) || oldParent === newParent) return;
    yield* this.directories.redirect(inode, KEY.dotDot, {
      target: newParent.number,
      type: TYPE.directory,
    });
    oldParent.links = Math.max(2, oldParent.links - 1);
    newParent.links++;
  }

  private *ancestryOf(start: number): Thread<Set<number>> {
    const ancestry = new Set([start]);
    try {
      for (let number = start; number !== ROOT_INODE; ancestry.add(number)) {
        const parent = yield* this.filesys.lookup(number, DOT_DOT);
        if (!parent || ancestry.has(parent.number)) {
          throw damaged(`".." does not lead from directory ${start} to the root`);
        }
        number = parent.number;
      }
      return ancestry;
    } finally {
      for (const number of ancestry) if (number !== start) this.inodes.release(number);
    }
  }

  private *lock(locked: Locked, numbers: number[]): Thread<void> {
    for (const number of numbers)
      if (!locked.has(number)) locked.set(number, yield* this.inodes.lock(number));
  }

  /** Each is unlocked, even if another cannot be saved. */
  private *unlock(inodes: Inode[]): Thread<void> {
    const last = inodes.pop();
    if (!last) return;
    try {
      yield* this.inodes.unlock(last);
    } finally {
      yield* this.unlock(inodes);
    }
  }
}

function inLockOrder(a: Entry, b: Entry): number {
  return (
    Number(b.type === TYPE.directory) - Number(a.type === TYPE.directory) || a.target - b.target
  );
}
