/**
 * The inodes that are in use: who refers to them, and their locks.
 *
 * The table holds no copy of an inode. An operation decodes the fields from the cache and puts them
 * back before it unlocks.
 *
 * THE LOCK ORDER. A task takes locks only further down this list than those it holds:
 *   1. a file's writer lock, which spans the steps of a long write or truncate
 *   2. a transaction
 *   3. the rename lock, for renames across directories
 *   4. inode locks: a directory before what it holds; otherwise directories before files, and
 *      the lower number first
 *   5. the orphan list's lock, or the free map's
 *   6. one cache slot
 */
import { after, ensuring, type Soon } from "../cache/soon.js";
import { INODE_MAGIC, type Inode, InodeFields } from "../format/inode.js";
import { damaged } from "../os/errors.js";
import { ALONE, Lock, SHARED } from "./locks.js";
import type { Store } from "./store.js";

export interface NewInode {
  mode: number;
  uid: number;
  gid: number;
  rdev?: number;
}

export function blankInode(number: number, spec: NewInode, now: Inode["atime"]): Inode {
  return {
    magic: INODE_MAGIC,
    number,
    generation: 0,
    mode: spec.mode,
    uid: spec.uid,
    gid: spec.gid,
    links: 1,
    flags: 0,
    size: 0,
    blocks: 0,
    rdev: spec.rdev ?? 0,
    atime: now,
    mtime: now,
    ctime: now,
    birthtime: now,
    entryCount: 0,
    xattrBytes: 0,
  };
}

/** An inode in use. Its locks exist only while they are held. */
interface OpenInode {
  references: number;
  lock: Lock | undefined;
  writerLock: Lock | undefined;
}

export class InodeTable {
  /** Frees an inode that has neither names nor references. */
  reclaim: (number: number) => void = () => {};

  private readonly open = new Map<number, OpenInode>();
  private readonly unlinked = new Set<number>();

  constructor(private readonly store: Store) {}

  /** Keeps an inode alive. The caller has a reference already, or the lock of a directory above. */
  retain(number: number): void {
    this.opened(number).references++;
  }

  release(number: number, count = 1): void {
    const open = this.open.get(number);
    if (open && open.references > count) open.references -= count;
    else {
      this.open.delete(number);
      if (this.unlinked.delete(number)) this.reclaim(number);
    }
  }

  /** An unmount need not tell us of each reference that it drops. */
  releaseAll(): void {
    for (const number of [...this.unlinked]) this.release(number, Number.POSITIVE_INFINITY);
  }

  /** Notes that a locked inode has lost its last name, or has been given one again. */
  markUnlinked(number: number, isUnlinked: boolean): void {
    if (isUnlinked) this.unlinked.add(number);
    else this.unlinked.delete(number);
  }

  /** A snapshot of the fields. It needs no lock, since they are saved all at once. */
  load(number: number): Soon<Inode> {
    const { layout, shape, cache } = this.store;
    if (!layout.canBeInode(number)) throw damaged(`block ${number} cannot be an inode`);
    return cache.read(number, (data) => {
      const inode = InodeFields.read(data, 0);
      const fault = shape.faultOf(inode, number);
      if (fault) throw damaged(`block ${number} ${fault}`);
      if (inode.blocks > layout.dataBlocks) throw damaged(`block ${number} claims too many blocks`);
      return inode;
    });
  }

  save(inode: Inode): Soon<void> {
    return this.store.cache.update(inode.number, (data) => InodeFields.write(data, 0, inode));
  }

  /** Allocates and writes an inode that nothing refers to yet. */
  allocate(spec: NewInode): Soon<Inode> {
    const { freeMap, summary, cache, environment } = this.store;
    return after(freeMap.allocate(1), ({ start }) => {
      const inode = blankInode(start, spec, environment.now());
      inode.generation = summary.nextGeneration;
      summary.nextGeneration = (summary.nextGeneration + 1) >>> 0;
      summary.inodeCount++;
      return cache.overwrite(start, (data) => {
        InodeFields.write(data.fill(0), 0, inode);
        return inode;
      });
    });
  }

  /** Frees the block of an inode that has no others. */
  free(inode: Inode): Soon<void> {
    return after(this.store.freeMap.release({ start: inode.number, count: 1 }), () => {
      this.store.summary.inodeCount--;
      inode.magic = 0;
    });
  }

  /** Runs `use` beside other readers of the inode. */
  read<T>(number: number, use: (inode: Inode) => Soon<T>): Soon<T> {
    return this.locked(number, "lock", SHARED, () => after(this.load(number), use));
  }

  /** Runs `change` alone, inside a transaction, and saves the fields however it ends. */
  edit<T>(number: number, change: (inode: Inode) => Soon<T>): Soon<T> {
    return this.locked(number, "lock", ALONE, () =>
      after(this.load(number), (inode) =>
        ensuring(
          () => change(inode),
          () => (inode.magic === INODE_MAGIC ? this.save(inode) : undefined),
        ),
      ),
    );
  }

  /** Edits several inodes, locking them in the order given. */
  editAll<T>(numbers: number[], change: (inodes: Inode[]) => Promise<T>): Soon<T> {
    const lockRest = (held: Inode[]): Soon<T> =>
      held.length === numbers.length
        ? change(held)
        : this.edit(numbers[held.length]!, (inode) => lockRest([...held, inode]));
    return lockRest([]);
  }

  /** Keeps other writers of a file out across several transactions. Readers go on. */
  asOnlyWriter<T>(number: number, write: () => Soon<T>): Soon<T> {
    return this.locked(number, "writerLock", ALONE, write);
  }

  private opened(number: number): OpenInode {
    let open = this.open.get(number);
    if (!open) {
      open = { references: 0, lock: undefined, writerLock: undefined };
      this.open.set(number, open);
    }
    return open;
  }

  private locked<T>(
    number: number,
    which: "lock" | "writerLock",
    shares: number,
    work: () => Soon<T>,
  ): Soon<T> {
    const open = this.opened(number);
    const lock = open[which] ?? new Lock();
    open[which] = lock;
    open.references++;
    return lock.hold(shares, work, () => {
      if (lock.isFree) open[which] = undefined;
      this.release(number);
    });
  }
}
