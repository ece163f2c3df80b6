/**
 * rename(2), with its "no-replace" and "exchange" forms, as one transaction.
 *
 * Only a rename across directories can change who is whose ancestor. Those take turns, so each can
 * learn the ancestry first and then lock from the top down.
 */
import { Mutex } from "async-mutex";
import { DOT_DOT, type Entry, isOrdinaryName, KEY } from "../format/directory-node.js";
import { type Inode, isDirectory, TYPE } from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import { damaged, FsError } from "../os/errors.js";
import { checkRemovable, type Names } from "./names.js";
import type { Parts } from "./parts.js";
import { STEP_BLOCKS } from "./store.js";

export type RenameMode = "replace" | "no-replace" | "exchange";

export interface Location {
  parent: number;
  name: Buffer;
}

/** One end of a rename, once its directory is locked. */
interface End extends Location {
  directory: Inode;
  /** The directory and all above it; empty in a rename within one directory. */
  ancestry: Set<number>;
}

export class Renamer {
  private readonly acrossDirectories = new Mutex();

  constructor(
    private readonly parts: Parts,
    private readonly names: Names,
  ) {}

  async rename(from: Location, to: Location, mode: RenameMode = "replace"): Promise<void> {
    if (!isOrdinaryName(from.name) || !isOrdinaryName(to.name)) throw new FsError("EBUSY");
    const { store, inodes, orphans } = this.parts;
    const isSettled = await store.transaction(STEP_BLOCKS, () =>
      from.parent === to.parent
        ? inodes.edit(from.parent, (directory) => {
            const shared = { directory, ancestry: new Set<number>() };
            return this.move({ ...from, ...shared }, { ...to, ...shared }, mode);
          })
        : this.acrossDirectories.runExclusive(() => this.moveAcross(from, to, mode)),
    );
    if (!isSettled) await orphans.trim(from.parent);
  }

  private async moveAcross(from: Location, to: Location, mode: RenameMode): Promise<boolean> {
    const aboveFrom = await this.ancestryOf(from.parent);
    const aboveTo = await this.ancestryOf(to.parent);
    const fromFirst =
      aboveTo.has(from.parent) || (!aboveFrom.has(to.parent) && from.parent < to.parent);
    const order = fromFirst ? [from.parent, to.parent] : [to.parent, from.parent];
    return this.parts.inodes.editAll(order, (locked) =>
      this.move(
        { ...from, directory: locked[order.indexOf(from.parent)]!, ancestry: aboveFrom },
        { ...to, directory: locked[order.indexOf(to.parent)]!, ancestry: aboveTo },
        mode,
      ),
    );
  }

  private async ancestryOf(start: number): Promise<Set<number>> {
    const ancestry = new Set([start]);
    try {
      for (let number = start; number !== ROOT_INODE; ancestry.add(number)) {
        const parent = await this.names.lookup(number, DOT_DOT);
        if (!parent || ancestry.has(parent.number)) {
          throw damaged(`".." does not lead from directory ${start} to the root`);
        }
        number = parent.number;
      }
      return ancestry;
    } finally {
      for (const number of ancestry) if (number !== start) this.parts.inodes.release(number);
    }
  }

  /** Returns false if the source directory became empty, and has more blocks to give back. */
  private async move(from: End, to: End, mode: RenameMode): Promise<boolean> {
    const { names } = this;
    const { inodes, directories } = this.parts;
    const { entry: source } = await names.locate(from.directory, from.name);
    const { entry: target, key } = await names.locate(to.directory, to.name);
    if (!source || (mode === "exchange" && !target)) throw new FsError("ENOENT");
    if (target && mode === "no-replace") throw new FsError("EEXIST");
    if (to.ancestry.has(source.target)) throw new FsError("EINVAL");
    if (target && from.ancestry.has(target.target)) {
      throw new FsError(mode === "exchange" ? "EINVAL" : "ENOTEMPTY");
    }
    if (source.target === target?.target) return true;

    const order = (target ? [source, target].sort(inLockOrder) : [source]).map(
      (entry) => entry.target,
    );
    await inodes.editAll(order, async (locked) => {
      const inodeOf = (entry: Entry) => names.matching(entry, locked[order.indexOf(entry.target)]!);
      const moved = inodeOf(source);
      const other = target && inodeOf(target);
      if (other && mode === "replace")
        checkRemovable(other, isDirectory(moved) ? "directory" : "file");

      // Only this first change can run out of space.
      if (other) await directories.redirect(to.directory, key, source);
      else await directories.insert(to.directory, { ...source, key, name: to.name });
      await this.adopt(moved, from.directory, to.directory);
      if (other && mode === "exchange") {
        await directories.redirect(from.directory, source.key, target);
        await this.adopt(other, to.directory, from.directory);
        return;
      }
      await directories.remove(from.directory, source.key);
      names.touch(from.directory);
      if (other) await names.dropName(to.directory, other);
    });
    return names.shrinkIfEmpty(from.directory);
  }

  private async adopt(inode: Inode, oldParent: Inode, newParent: Inode): Promise<void> {
    inode.ctime = this.names.touch(newParent);
    if (!isDirectory(inode) || oldParent === newParent) return;
    await this.parts.directories.redirect(inode, KEY.dotDot, {
      target: newParent.number,
      type: TYPE.directory,
    });
    oldParent.links = Math.max(2, oldParent.links - 1);
    newParent.links++;
  }
}

function inLockOrder(a: Entry, b: Entry): number {
  return (
    Number(b.type === TYPE.directory) - Number(a.type === TYPE.directory) || a.target - b.target
  );
}
