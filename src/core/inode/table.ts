/**
 * The inodes that are in use: who refers to them, and their locks. With `block-map.ts` and
 * `data.ts` beside it, this is Pintos's `inode.c`.
 *
 * The table holds no copy of an inode. `lock` decodes the fields from the cache, and `unlock` puts
 * them back.
 *
 * THE LOCK ORDER. A thread takes locks only further down this list than those it holds:
 *   1. a file's writer lock, which spans the steps of a long write or truncate
 *   2. a transaction
 *   3. the rename lock, for renames across directories
 *   4. inode locks: a directory before what it holds; otherwise directories before files, and
 *      the lower number first
 *   5. the orphan list's lock, or the free map's
 *   6. one cache slot
 */

import type { Cache } from "../../cache/cache.js";
import { BlockTable } from "../../cache/tables.js";
import { damaged, FsError } from "../../device/errors.js";
import {
  ATTRIBUTE,
  blankInode,
  FLAG,
  INODE_MAGIC,
  type Inode,
  InodeFields,
  isDirectory,
  type NewInode,
  TYPE,
  typeOf,
} from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { isFrozen, SNAPSHOTS_INODE } from "../../format/snapshots.js";
import { Lock } from "../../threads/synch.js";
import type { Thread } from "../../threads/thread.js";
import type { Disk } from "../disk.js";
import type { SnapshotsDirectory } from "../snapshots/directory.js";

/**
 * Refuses to change what chattr has protected. Adding to an append-only inode is allowed. chattr
 * reaches only files and directories, so on anything else these bits are damage, and do not count.
 */
export function checkUnprotected(inode: Inode, isAdding = false): void {
  const forbidding = ATTRIBUTE.immutable | (isAdding ? 0 : ATTRIBUTE.appendOnly);
  if (inode.attributes & forbidding && (typeOf(inode) === TYPE.file || isDirectory(inode)))
    throw new FsError("EPERM");
}

/** An inode in use. Its locks exist only while they are held. */
class OpenInode {
  references = 0;
  lock: Lock | undefined = undefined;
  writerLock: Lock | undefined = undefined;
  nextInBucket: OpenInode | undefined = undefined;

  constructor(readonly block: number) {}
}

export class InodeTable {
  readonly open = new BlockTable<OpenInode>();
  /** Those that have references, but no name. */
  readonly unlinked = new Set<number>();

  constructor(
    private readonly disk: Disk,
    private readonly cache: Cache,
    private readonly snapshots: SnapshotsDirectory,
    /** Starts to free an inode that has neither names nor references. */
    private readonly reclaim: (number: number) => void,
  ) {}

  /** Keeps an inode alive. The caller has a reference already, or the lock of a directory above. */
  retain(number: number): OpenInode {
    let open = this.open.get(number);
    if (!open) {
      open = new OpenInode(number);
      this.open.add(open);
    }
    open.references++;
    return open;
  }

  release(number: number, count = 1): void {
    const open = this.open.get(number);
    if (open && (open.references > count || open.lock || open.writerLock)) {
      open.references = Math.max(1, open.references - count);
    } else {
      if (open) this.open.remove(open);
      if (this.unlinked.delete(number)) this.reclaim(number);
    }
  }

  /** A copy of the fields. It needs no lock, since they are saved all at once. */
  *load(number: number): Thread<Inode> {
    if (number === SNAPSHOTS_INODE) return this.snapshots.inode(yield* this.load(ROOT_INODE));
    return (
      this.tryLoad(number) ?? this.decode(number, yield* this.cache.read(number, "inode", number))
    );
  }

  tryLoad(number: number): Inode | undefined {
    if (number === SNAPSHOTS_INODE) return undefined;
    if (isFrozen(number) && !this.snapshots.holds(number)) throw new FsError("ESTALE");
    const block = number >>> 0;
    if (!this.disk.layout.canBeInode(block)) throw damaged(`block ${block} cannot be an inode`);
    const data = this.cache.tryGet(number, "read", "inode", number);
    return data && this.decode(number, data);
  }

  private decode(number: number, data: Buffer): Inode {
    const { layout, shape } = this.disk;
    const block = number >>> 0;
    const inode = InodeFields.read(data, 0);
    const fault = shape.faultOf(inode, block);
    if (fault) throw damaged(`block ${block} ${fault}`);
    if (inode.blocks > layout.dataBlocks) throw damaged(`block ${block} claims too many blocks`);
    inode.number = number;
    return inode;
  }

  *save(inode: Inode): Thread<void> {
    InodeFields.write(yield* this.cache.update(inode.number, "inode", inode.number), 0, inode);
  }

  trySave(inode: Inode): boolean {
    const data = this.cache.tryGet(inode.number, "update", "inode", inode.number);
    if (data) InodeFields.write(data, 0, inode);
    return data !== undefined;
  }

  /** Allocates and writes an inode that nothing refers to yet. */
  *allocate(spec: NewInode): Thread<Inode> {
    const { freeMap, summary, environment } = this.disk;
    const { start } = yield* freeMap.allocate(1);
    const inode = blankInode(start, spec, environment.now());
    inode.generation = summary.nextGeneration;
    summary.nextGeneration = (summary.nextGeneration + 1) >>> 0;
    summary.inodeCount++;
    InodeFields.write((yield* this.cache.overwrite(start, "inode", start)).fill(0), 0, inode);
    return inode;
  }

  /** Whether an inode that the caller has locked is one block, and nobody else refers to it. */
  canBeFreed({ number, blocks, xattrBytes, flags }: Inode): boolean {
    const isBare = blocks === 0 && xattrBytes === 0 && !(flags & FLAG.orphan);
    return isBare && this.open.get(number)!.references === 1;
  }

  /** Frees the block of an inode that has no others. */
  *free(inode: Inode): Thread<void> {
    yield* this.disk.freeMap.release({ start: inode.number, count: 1 });
    this.disk.summary.inodeCount--;
    inode.magic = 0;
  }

  /** Takes an inode's lock, and returns its fields. To change it, be in a transaction first. */
  *lock(number: number, isShared = false): Thread<Inode> {
    if (!isShared && isFrozen(number)) throw new FsError("EROFS");
    const open = this.retain(number);
    open.lock ??= new Lock(this.disk.scheduler, "inode", number);
    if (!open.lock.tryAcquire(isShared)) yield* open.lock.acquire(isShared);
    try {
      return this.tryLoad(number) ?? (yield* this.load(number));
    } catch (error) {
      this.giveBack(number, "lock");
      throw error;
    }
  }

  isCached(number: number): boolean {
    return this.cache.slotOf.get(number) !== undefined;
  }

  isLocked(number: number): boolean {
    return this.open.get(number)?.lock !== undefined;
  }

  tryLock(number: number, isShared = false): Inode | undefined {
    if (isFrozen(number) || this.isLocked(number)) return undefined;
    const inode = this.tryLoad(number);
    if (!inode) return undefined;
    const open = this.retain(number);
    open.lock = new Lock(this.disk.scheduler, "inode", number);
    open.lock.tryAcquire(isShared);
    return inode;
  }

  /** Saves the fields, however the change ended. */
  *unlock(inode: Inode): Thread<void> {
    if (this.tryUnlock(inode)) return;
    try {
      yield* this.save(inode);
    } finally {
      this.giveBack(inode.number, "lock");
    }
  }

  tryUnlock(inode: Inode): boolean {
    if (inode.magic === INODE_MAGIC && !this.trySave(inode)) return false;
    this.giveBack(inode.number, "lock");
    return true;
  }

  lockShared(number: number): Thread<Inode> {
    return this.lock(number, true);
  }

  unlockShared({ number }: Inode): void {
    this.giveBack(number, "lock");
  }

  /** Runs one step on a locked inode, in a transaction that dirties at most `blocks` blocks. */
  step<T>(number: number, blocks: number, change: (inode: Inode) => Thread<T>, isFreeing = false) {
    return this.disk.transactions.run(blocks, () => this.edit(number, change), isFreeing);
  }

  /** Runs `change` between `lock` and `unlock`. */
  *edit<T>(number: number, change: (inode: Inode) => Thread<T>): Thread<T> {
    const inode = this.tryLock(number) ?? (yield* this.lock(number));
    try {
      return yield* change(inode);
    } finally {
      if (!this.tryUnlock(inode)) yield* this.unlock(inode);
    }
  }

  /** Keeps other writers of a file out across several steps. Readers go on. */
  *asOnlyWriter<T>(number: number, writing: Thread<T>): Thread<T> {
    const open = this.retain(number);
    open.writerLock ??= new Lock(this.disk.scheduler, "the writing of inode", number);
    if (!open.writerLock.tryAcquire()) yield* open.writerLock.acquire();
    try {
      return yield* writing;
    } finally {
      this.giveBack(number, "writerLock");
    }
  }

  private giveBack(number: number, which: "lock" | "writerLock"): void {
    const open = this.open.get(number)!;
    open[which]!.release();
    if (open[which]!.isFree) open[which] = undefined;
    this.release(number);
  }
}
