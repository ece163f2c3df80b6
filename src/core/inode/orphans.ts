/**
 * The orphan list, and the freeing of blocks in steps.
 *
 * An orphan has blocks that it should not keep: it has no names but is still open, or it is midway
 * through shrinking. The list is on disk, so the next mount finishes what a crash cut short. It is
 * doubly linked through the inodes, so adding to it needs no space and a full volume can delete.
 */

import type { Cache } from "../../cache/cache.js";
import { damaged, errnoOf, FsError } from "../../device/errors.js";
import { u32 } from "../../encoding/struct.js";
import {
  FLAG,
  type Inode,
  InodeFields,
  isDirectory,
  ORPHAN_LINKS_AT,
  OrphanLinks,
} from "../../format/inode.js";
import { Lock } from "../../threads/synch.js";
import type { Thread } from "../../threads/thread.js";
import type { Directories } from "../directory.js";
import type { Disk } from "../disk.js";
import { STEP_BLOCKS } from "../step.js";
import type { BlockMap } from "./block-map.js";
import type { InodeTable } from "./table.js";
import type { Xattrs } from "./xattrs.js";

export class Orphans {
  private readonly lock: Lock;

  constructor(
    private readonly disk: Disk,
    private readonly cache: Cache,
    private readonly inodes: InodeTable,
    private readonly map: BlockMap,
    private readonly directories: Directories,
    private readonly xattrs: Xattrs,
  ) {
    this.lock = new Lock(disk.scheduler, "the orphan list");
  }

  /** The caller has locked the inode. */
  *add(inode: Inode): Thread<void> {
    if (inode.flags & FLAG.orphan) return;
    const { summary } = this.disk;
    yield* this.lock.acquire();
    try {
      yield* this.relink(summary.firstOrphan, inode.number, undefined);
      yield* this.relink(inode.number, 0, summary.firstOrphan);
      summary.firstOrphan = inode.number;
      inode.flags |= FLAG.orphan;
    } finally {
      this.lock.release();
    }
  }

  /** The caller has locked the inode. */
  *remove(inode: Inode): Thread<void> {
    if (!(inode.flags & FLAG.orphan)) return;
    yield* this.lock.acquire();
    try {
      const { previous, next } = yield* this.linksOf(inode.number);
      yield* this.relink(inode.number, 0, 0);
      yield* this.relink(next, previous, undefined);
      yield* this.relink(previous, undefined, next);
      if (previous === 0) this.disk.summary.firstOrphan = next;
      inode.flags &= ~FLAG.orphan;
    } finally {
      this.lock.release();
    }
  }

  /**
   * One step of freeing the blocks past the end of an inode that the caller has locked. Until it
   * returns true the inode is an orphan, and the caller goes on with `trim`.
   */
  *trimStep(inode: Inode): Thread<boolean> {
    if (!(yield* this.releaseFrom(inode, this.disk.shape.blocksFor(inode.size)))) {
      yield* this.add(inode);
      return false;
    }
    if (isDirectory(inode) && inode.entryCount === 0 && inode.blocks === 1) {
      yield* this.directories.moveIntoInode(inode);
    }
    if (inode.links > 0) yield* this.remove(inode);
    return true;
  }

  trim(number: number): Thread<void> {
    return this.finish(number, (inode) => this.trimStep(inode));
  }

  /** Frees an inode that has neither names nor references. */
  destroy(number: number): Thread<void> {
    this.disk.transactions.postponed.delete(number);
    return this.finish(number, (inode) => this.destroyStep(inode));
  }

  /** Takes steps until one returns true. If snapshots leave no room, the rest is done later. */
  private *finish(number: number, step: (inode: Inode) => Thread<boolean>): Thread<void> {
    try {
      while (!(yield* this.inodes.step(number, STEP_BLOCKS, step, true)));
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
      this.postpone(number, step);
    }
  }

  private postpone(number: number, step: (inode: Inode) => Thread<boolean>): void {
    this.disk.transactions.postponed.set(number, () => this.resume(number, step));
  }

  private *resume(number: number, step: (inode: Inode) => Thread<boolean>): Thread<void> {
    this.inodes.retain(number);
    try {
      while (!(yield* this.inodes.step(number, STEP_BLOCKS, step, true)));
    } catch (error) {
      if (errnoOf(error) === "ENOSPC" || !(error instanceof FsError)) throw error;
      this.disk.environment.report(error);
    } finally {
      this.inodes.release(number);
    }
  }

  *destroyStep(inode: Inode): Thread<boolean> {
    // A directory's size may not exceed its blocks.
    if (isDirectory(inode)) inode.size = this.disk.shape.blockSize;
    if (inode.blocks > 0 && !(yield* this.releaseFrom(inode, 0))) return false;
    if (inode.xattrBytes > 0) yield* this.xattrs.save(inode, []);
    yield* this.remove(inode);
    yield* this.inodes.free(inode);
    return true;
  }

  /** Finishes the orphans that the last mount left. A damaged one is reported and left to fsck. */
  *finishAll(): Thread<void> {
    try {
      yield* this.postponeAll();
    } finally {
      yield* this.disk.transactions.tryToCatchUp();
    }
  }

  /** Puts every orphan on the list of work that comes before any other change. */
  *postponeAll(): Thread<void> {
    const seen = new Set<number>();
    for (let number = this.disk.summary.firstOrphan; number !== 0; ) {
      if (seen.has(number)) throw damaged("the orphan list has a cycle");
      seen.add(number);
      const { links, flags } = yield* this.inodes.load(number);
      if (!(flags & FLAG.orphan)) throw damaged(`inode ${number} is wrongly on the orphan list`);
      this.postpone(number, (inode) =>
        links > 0 ? this.trimStep(inode) : this.destroyStep(inode),
      );
      number = (yield* this.linksOf(number)).next;
    }
  }

  /** Each step starts again at `index`, and skips what the steps before it turned into holes. */
  private *releaseFrom(inode: Inode, index: number): Thread<boolean> {
    const end = this.disk.shape.maxBlocks;
    // The inode has its new size already, so a read that fails from here on must stop the volume.
    this.disk.scheduler.current.isMidChange = true;
    return (yield* this.map.releaseStep(inode, index, end)) === end;
  }

  private *linksOf(number: number) {
    return OrphanLinks.read(yield* this.cache.read(number, "inode", number), ORPHAN_LINKS_AT);
  }

  /** Sets those of an orphan's links that are given. */
  private *relink(number: number, previous?: number, next?: number): Thread<void> {
    if (number === 0) return;
    if (!this.disk.layout.canBeInode(number)) throw damaged(`block ${number} cannot be an orphan`);
    const data = yield* this.cache.update(number, "inode", number);
    if (u32.read(data, InodeFields.offsets.number) !== number) {
      throw damaged(`block ${number} is not an inode`);
    }
    const links = OrphanLinks.read(data, ORPHAN_LINKS_AT);
    OrphanLinks.write(data, ORPHAN_LINKS_AT, {
      previous: previous ?? links.previous,
      next: next ?? links.next,
    });
  }
}
