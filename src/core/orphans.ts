/**
 * The orphan list, and the freeing of blocks in steps.
 *
 * An orphan has blocks that it should not keep: it has no names but is still open, or it is midway
 * through shrinking. The list is on disk, so the next mount finishes what a crash cut short. It is
 * doubly linked through the inodes, so adding to it needs no space and a full volume can delete.
 */
import { after, repeat, type Soon } from "../cache/soon.js";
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
import { ALONE, Lock } from "./locks.js";
import { STEP_BLOCKS, type Store } from "./store.js";
import type { Xattrs } from "./xattrs.js";

type Links = ValueOf<typeof OrphanLinks>;

export class Orphans {
  private readonly lock = new Lock();

  constructor(
    private readonly store: Store,
    private readonly inodes: InodeTable,
    private readonly map: BlockMap,
    private readonly directories: Directories,
    private readonly xattrs: Xattrs,
  ) {}

  /** The caller is editing the inode. */
  add(inode: Inode): Soon<void> {
    if (inode.flags & FLAG.orphan) return;
    const { summary } = this.store;
    return this.lock.hold(ALONE, () => {
      const next = summary.firstOrphan;
      const linking = after(this.relink(next, inode.number, undefined), () =>
        this.relink(inode.number, 0, next),
      );
      return after(linking, () => {
        summary.firstOrphan = inode.number;
        inode.flags |= FLAG.orphan;
      });
    });
  }

  /** The caller is editing the inode. */
  remove(inode: Inode): Soon<void> {
    if (!(inode.flags & FLAG.orphan)) return;
    const unlink = ({ previous, next }: Links) => {
      const linking = after(this.relink(next, previous, undefined), () =>
        this.relink(previous, undefined, next),
      );
      return after(linking, () => {
        if (previous === 0) this.store.summary.firstOrphan = next;
        inode.flags &= ~FLAG.orphan;
      });
    };
    return this.lock.hold(ALONE, () => after(this.linksOf(inode.number), unlink));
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

  trim(number: number): Soon<void> {
    return this.inSteps(number, (inode) => this.trimStep(inode));
  }

  /** Frees an inode that has neither names nor references. */
  destroy(number: number): Soon<void> {
    return this.inSteps(number, (inode) => this.destroyStep(inode));
  }

  destroyStep(inode: Inode): Soon<boolean> {
    if (inode.blocks > 0 || inode.xattrBytes > 0) return this.strip(inode);
    const freeing = after(this.remove(inode), () => this.inodes.free(inode));
    return after(freeing, () => true);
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
      await this.store.inBackground(() => (links > 0 ? this.trim(number) : this.destroy(number)));
      number = next;
    }
  }

  /** `destroyStep` for an inode that has more blocks than its own. */
  private async strip(inode: Inode): Promise<boolean> {
    // A directory's size may not exceed its blocks.
    if (isDirectory(inode)) inode.size = this.store.shape.blockSize;
    if (!(await this.releaseFrom(inode, 0))) return false;
    await this.xattrs.save(inode, []);
    // Only damage leaves a count of blocks that no pointer leads to.
    inode.blocks = 0;
    return this.destroyStep(inode);
  }

  private inSteps(number: number, step: (inode: Inode) => Soon<boolean>): Soon<void> {
    const edit = () => this.inodes.edit(number, step);
    return repeat(() => after(this.store.transaction(STEP_BLOCKS, edit), (isDone) => !isDone));
  }

  /** Each step starts again at `index`, and skips what the steps before it turned into holes. */
  private async releaseFrom(inode: Inode, index: number): Promise<boolean> {
    const end = this.store.shape.maxBlocks;
    return (await this.map.releaseStep(inode, index, end)) === end;
  }

  private linksOf(number: number): Soon<Links> {
    return this.store.cache.read(number, (data) => OrphanLinks.read(data, ORPHAN_LINKS_AT));
  }

  /** Sets those of an orphan's links that are given. */
  private relink(number: number, previous?: number, next?: number): Soon<void> {
    if (number === 0) return;
    if (!this.store.layout.canBeInode(number)) throw damaged(`block ${number} cannot be an orphan`);
    return this.store.cache.update(number, (data) => {
      if (u32.read(data, InodeFields.offsets.number) !== number)
        throw damaged(`block ${number} is not an inode`);
      const links = OrphanLinks.read(data, ORPHAN_LINKS_AT);
      OrphanLinks.write(data, ORPHAN_LINKS_AT, {
        previous: previous ?? links.previous,
        next: next ?? links.next,
      });
    });
  }
}
