/**
 * The orphan list, and the freeing of blocks in steps.
 *
 * An orphan has blocks that it should not keep: it has no names but is still open, or it is midway
 * through shrinking. The list is on disk, so the next mount finishes what a crash cut short. It is
 * doubly linked through the inodes, so adding to it needs no space and a full volume can delete.
 */
import { Mutex } from "async-mutex";
import {
  FLAG,
  type Inode,
  InodeFields,
  isDirectory,
  ORPHAN_LINKS_AT,
  OrphanLinks,
} from "../format/inode.js";
import { u32, type ValueOf } from "../format/struct.js";
import { damaged } from "../os/errors.js";
import type { BlockMap } from "./block-map.js";
import type { Directories } from "./directory.js";
import type { InodeTable } from "./inode-table.js";
import { STEP_BLOCKS, type Store } from "./store.js";
import type { Xattrs } from "./xattrs.js";

type Links = ValueOf<typeof OrphanLinks>;

export class Orphans {
  private readonly lock = new Mutex();

  constructor(
    private readonly store: Store,
    private readonly inodes: InodeTable,
    private readonly map: BlockMap,
    private readonly directories: Directories,
    private readonly xattrs: Xattrs,
  ) {}

  /** The caller is editing the inode. */
  async add(inode: Inode): Promise<void> {
    if (inode.flags & FLAG.orphan) return;
    const { summary } = this.store;
    const unlock = await this.lock.acquire();
    try {
      await this.relink(summary.firstOrphan, { previous: inode.number });
      await this.relink(inode.number, { previous: 0, next: summary.firstOrphan });
      summary.firstOrphan = inode.number;
      inode.flags |= FLAG.orphan;
    } finally {
      unlock();
    }
  }

  /**
   * One step of freeing the blocks past the end of an inode that the caller is editing. Until it
   * returns true the inode is an orphan, and the caller goes on with `trim`.
   */
  async trimStep(inode: Inode): Promise<boolean> {
    const { shape } = this.store;
    if (!(await this.releaseFrom(inode, shape.blocksFor(inode.size)))) {
      await this.add(inode);
      return false;
    }
    if (isDirectory(inode) && inode.entryCount === 0 && inode.blocks === 1) {
      await this.directories.moveIntoInode(inode);
    }
    if (inode.links > 0) await this.remove(inode);
    return true;
  }

  trim(number: number): Promise<void> {
    return this.inSteps(number, (inode) => this.trimStep(inode));
  }

  /** Frees an inode that has neither names nor references. */
  destroy(number: number): Promise<void> {
    return this.inSteps(number, (inode) => this.destroyStep(inode));
  }

  async destroyStep(inode: Inode): Promise<boolean> {
    // A directory's size may not exceed its blocks.
    if (isDirectory(inode)) inode.size = this.store.shape.blockSize;
    if (!(await this.releaseFrom(inode, 0))) return false;
    await this.remove(inode);
    await this.xattrs.save(inode, []);
    await this.inodes.free(inode);
    return true;
  }

  /** Finishes the orphans that the last mount left. A damaged one is reported and left to fsck. */
  async finishAll(): Promise<void> {
    const seen = new Set<number>();
    for (let number = this.store.summary.firstOrphan; number !== 0; ) {
      if (seen.has(number)) throw damaged("the orphan list has a cycle");
      seen.add(number);
      const { links, flags } = await this.inodes.load(number);
      if (!(flags & FLAG.orphan)) throw damaged(`inode ${number} is wrongly on the orphan list`);
      const { next } = await this.linksOf(number);
      await (links > 0 ? this.trim(number) : this.destroy(number)).catch(
        this.store.environment.report,
      );
      number = next;
    }
  }

  private async inSteps(number: number, step: (inode: Inode) => Promise<boolean>): Promise<void> {
    for (let done = false; !done; ) {
      done = await this.store.transaction(STEP_BLOCKS, () => this.inodes.edit(number, step));
    }
  }

  /** Each step starts again at `index`, and skips what the steps before it turned into holes. */
  private async releaseFrom(inode: Inode, index: number): Promise<boolean> {
    const end = this.store.shape.maxBlocks;
    return (await this.map.releaseStep(inode, index, end)) === end;
  }

  async remove(inode: Inode): Promise<void> {
    if (!(inode.flags & FLAG.orphan)) return;
    const unlock = await this.lock.acquire();
    try {
      const { previous, next } = await this.linksOf(inode.number);
      await this.relink(next, { previous });
      await this.relink(previous, { next });
      if (previous === 0) this.store.summary.firstOrphan = next;
      inode.flags &= ~FLAG.orphan;
    } finally {
      unlock();
    }
  }

  private linksOf(number: number): Links | Promise<Links> {
    return this.store.cache.read(number, (data) => OrphanLinks.read(data, ORPHAN_LINKS_AT));
  }

  private async relink(number: number, links: Partial<Links>): Promise<void> {
    if (number === 0) return;
    if (!this.store.layout.canBeInode(number)) throw damaged(`block ${number} cannot be an orphan`);
    await this.store.cache.update(number, (data) => {
      if (u32.read(data, InodeFields.offsets.number) !== number)
        throw damaged(`block ${number} is not an inode`);
      const { previous, next } = OrphanLinks.read(data, ORPHAN_LINKS_AT);
      OrphanLinks.write(data, ORPHAN_LINKS_AT, {
        previous: links.previous ?? previous,
        next: links.next ?? next,
      });
    });
  }
}
