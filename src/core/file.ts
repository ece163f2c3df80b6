/**
 * Operations on one file, by inode number: Pintos's `file.c`. The caller holds a reference to it.
 *
 * Long ones are split into steps, each a transaction that leaves a valid filesystem. The file's
 * writer lock spans the steps; its inode lock does not, so a reader never waits behind a commit.
 */

import { errnoOf, FsError } from "../device/errors.js";
import { compareTimes } from "../encoding/time.js";
import {
  ATTRIBUTE,
  GROUP_EXECUTE,
  type Inode,
  isDirectory,
  isInline,
  PERMISSIONS,
  SETGID,
  SETUID,
  TYPE,
  typeOf,
} from "../format/inode.js";
import { isFrozen } from "../format/snapshots.js";
import { READ_ONLY_FEATURE } from "../format/superblock.js";
import type { Thread } from "../threads/thread.js";
import type { Disk } from "./disk.js";
import type { BlockMap, Extent } from "./inode/block-map.js";
import { BufferSink, type InodeData, type Sink } from "./inode/data.js";
import type { Orphans } from "./inode/orphans.js";
import type { ReadAhead } from "./inode/read-ahead.js";
import { checkUnprotected, type InodeTable } from "./inode/table.js";
import type { Xattrs } from "./inode/xattrs.js";
import { STEP_BLOCKS, writeLimit } from "./step.js";

/** Someone who may not leave a program privileged, and the groups that they are in. */
export interface UnprivilegedUser {
  isIn(gid: number): boolean;
  /** Whether they may after all. It is asked only about a file that has privileges. */
  isExempt?(): boolean;
}

type Field = "mode" | "uid" | "gid" | "size" | "atime" | "mtime" | "ctime" | "attributes";

export interface Changes extends Partial<Pick<Inode, Field>> {
  /** Takes setuid and setgid away, as a change by this user must. */
  by?: UnprivilegedUser;
  /** The times are only being set to the present, which an append-only file allows. */
  isTouch?: boolean;
  /** Sees the inode under its lock, and throws to refuse the change. */
  check?(inode: Inode): void;
}

export interface Writer {
  by?: UnprivilegedUser;
  /** The kernel is writing its pages back, and has dealt with privileges. */
  isWriteBack?: boolean;
  keepsTimes?: boolean;
  /** The caller has seen to it that no byte of an append-only file changes. */
  onlyAdds?: boolean;
}

/** What a write has done: how many bytes, the offset after them, and whether the mode changed. */
export interface Written {
  count: number;
  end: number;
  hasStripped: boolean;
}

export type AccessTimes = "never" | "relative" | "always";

/** Beside its contents, a write dirties the inode, three blocks of pointers, and free maps. */
const WRITE_OVERHEAD = 12;
/** Dropping a file's capabilities rewrites its other attributes. */
const STRIP_OVERHEAD = 16;
const DAY = 24 * 60 * 60;
const CAPABILITIES = Buffer.from("security.capability");
const ANYONE: Writer = {};

function withoutPrivileges({ mode, gid }: Inode, by: UnprivilegedUser): number {
  if (isDirectory({ mode }) || !(mode & (SETUID | SETGID)) || by.isExempt?.()) return mode;
  const keepsSetgid = mode & SETGID && !(mode & GROUP_EXECUTE) && by.isIn(gid);
  return mode & ~(SETUID | (keepsSetgid ? 0 : SETGID));
}

function checkRegular(inode: Inode): void {
  if (typeOf(inode) !== TYPE.file) throw new FsError(isDirectory(inode) ? "EISDIR" : "EINVAL");
}

export class Files {
  constructor(
    private readonly disk: Disk,
    private readonly inodes: InodeTable,
    private readonly map: BlockMap,
    private readonly data: InodeData,
    private readonly xattrs: Xattrs,
    private readonly orphans: Orphans,
    private readonly readAhead: ReadAhead,
    public accessTimes: { file: AccessTimes; directory: AccessTimes },
  ) {}

  /** Returns how many bytes it read: fewer than asked for only at the end of the file. */
  *read(number: number, position: number, target: Buffer): Thread<number> {
    const filler = new BufferSink(target);
    yield* this.readInPlace(number, position, target.length, filler.take);
    return filler.length;
  }

  /** A copy of all of a small file, whose inode has not changed since the caller loaded it. */
  tryReadAll(inode: Inode, into?: Buffer): Buffer | undefined {
    const isReady = typeOf(inode) === TYPE.file && !this.inodes.isLocked(inode.number);
    const bytes = isReady && this.data.tryInline(inode);
    if (!bytes) return undefined;
    const copy = into ?? Buffer.allocUnsafe(bytes.length);
    copy.set(bytes);
    const now = this.disk.transactions.isAllInCache && this.accessTimeFor(inode);
    if (now) {
      inode.atime = now;
      this.inodes.trySave(inode);
    } else this.noteAccess(inode);
    return copy;
  }

  /** Shows the bytes to `sink` where they lie in the cache. */
  *readInPlace(number: number, position: number, length: number, sink: Sink): Thread<void> {
    const inode = this.inodes.tryLock(number, true) ?? (yield* this.inodes.lockShared(number));
    try {
      checkRegular(inode);
      yield* this.readAhead.read(inode, position, length, sink);
      this.noteAccess(inode);
    } finally {
      this.inodes.unlockShared(inode);
    }
  }

  /** Reads an inode that cannot change meanwhile, and leaves its access time alone. */
  peek(inode: Inode, position: number, target: Buffer): Thread<void> {
    return this.data.read(inode, position, target.length, new BufferSink(target).take);
  }

  /** Where such an inode has its contents from block `index` on. Inline ones are at block 0. */
  extentAt(inode: Inode, index: number, limit: number): Thread<Extent> {
    return this.data.storedExtent(inode, index, limit);
  }

  *readLink(number: number): Thread<Buffer> {
    const inode = yield* this.inodes.lockShared(number);
    try {
      if (typeOf(inode) !== TYPE.symlink) throw new FsError("EINVAL");
      return yield* this.data.readTarget(inode);
    } finally {
      this.inodes.unlockShared(inode);
    }
  }

  /** Writes at `position`, or at the end. Like write(2), it stops short if it fails partway. */
  write(
    number: number,
    position: number | "end",
    source: Buffer,
    writer = ANYONE,
  ): Thread<Written> {
    return this.inodes.asOnlyWriter(number, this.writeSteps(number, position, source, writer));
  }

  /** Writes all the bytes, or fails. */
  *writeAll(number: number, position: number, source: Buffer, writer = ANYONE): Thread<void> {
    for (let done = 0; done < source.length; ) {
      done += (yield* this.write(number, position + done, source.subarray(done), writer)).count;
    }
  }

  /** chmod, chown, chattr, truncate and utimes. */
  *change(number: number, changes: Changes): Thread<Inode> {
    if (changes.attributes) yield* this.disk.transactions.enable(READ_ONLY_FEATURE.attributes);
    return yield* this.inodes.asOnlyWriter(number, this.changeSteps(number, changes));
  }

  /**
   * fallocate(2): sets blocks aside, so that writing them cannot fail for lack of space. As in
   * ext4, what was set aside before the volume filled stays with the file.
   */
  reserve(number: number, position: number, length: number, { keepSize = false } = {}) {
    return this.inodes.asOnlyWriter(
      number,
      this.reserveSteps(number, position, position + length, keepSize),
    );
  }

  /** Makes a range read as zeros, and frees the blocks that lie wholly in it. */
  punchHole(number: number, position: number, length: number): Thread<void> {
    const end = Math.min(position + length, this.disk.shape.maxSize);
    return this.inodes.asOnlyWriter(number, this.punchSteps(number, position, end));
  }

  /** lseek(2) with SEEK_DATA or SEEK_HOLE. Returns undefined where that fails with ENXIO. */
  *seek(number: number, position: number, wanted: "data" | "hole"): Thread<number | undefined> {
    const inode = yield* this.inodes.lockShared(number);
    try {
      checkRegular(inode);
      if (position < 0 || position >= inode.size) return undefined;
      const found = yield* this.data.seek(inode, position, wanted);
      return wanted === "data" && found === inode.size ? undefined : found;
    } finally {
      this.inodes.unlockShared(inode);
    }
  }

  /** The reader does not wait for the access time to move. */
  noteAccess(inode: Inode): void {
    const { number } = inode;
    const now = this.accessTimeFor(inode);
    if (!now) return;
    if (!this.disk.freeMap.canCopy(STEP_BLOCKS, false)) return;
    this.inodes.retain(number);
    this.disk.startInBackground(
      { name: "access time", node: number },
      this.moveAccessTime(inode, now),
    );
  }

  /** Linux's relatime: a read moves it only if it is behind the last change, or a day old. */
  private accessTimeFor(inode: Inode): Inode["atime"] | undefined {
    const { number, atime, mtime, ctime, attributes } = inode;
    const when = isDirectory(inode) ? this.accessTimes.directory : this.accessTimes.file;
    if (when === "never" || attributes & ATTRIBUTE.noAccessTime) return undefined;
    const now = this.disk.environment.now();
    const isCurrent = compareTimes(atime, mtime) > 0 && compareTimes(atime, ctime) > 0;
    if (when === "relative" && isCurrent && now.sec - atime.sec < DAY) return undefined;
    return this.disk.transactions.writable && !isFrozen(number) ? now : undefined;
  }

  private *moveAccessTime({ number, atime }: Inode, now: Inode["atime"]): Thread<void> {
    try {
      // Like freeing, it must not wait for the background work, of which it is a part.
      yield* this.inodes.step(
        number,
        1,
        (inode) => this.replaceAccessTime(inode, atime, now),
        true,
      );
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
    } finally {
      this.inodes.release(number);
    }
  }

  private *replaceAccessTime(inode: Inode, from: Inode["atime"], to: Inode["atime"]): Thread<void> {
    if (compareTimes(inode.atime, from) === 0) inode.atime = to;
  }

  private *writeSteps(number: number, position: number | "end", source: Buffer, writer: Writer) {
    const { shape, layout } = this.disk;
    const start = position === "end" ? (yield* this.inodes.load(number)).size : position;
    const written: Written = { count: 0, end: start, hasStripped: false };
    try {
      while (written.count < source.length) {
        if (written.end >= shape.maxSize) throw new FsError("EFBIG");
        const isAll = written.count === 0 && start + source.length <= shape.maxSize;
        const rest = isAll ? source : source.subarray(written.count, shape.maxSize - start);
        const limit = Math.min(writeLimit(layout), shape.blocksFor(rest.length) + 1);
        yield* this.inodes.step(number, limit + WRITE_OVERHEAD + STRIP_OVERHEAD, (inode) =>
          this.writeStep(inode, rest, limit, writer, written),
        );
      }
    } catch (error) {
      if (written.count === 0 || !(error instanceof FsError)) throw error;
    }
    return written;
  }

  private *writeStep(
    inode: Inode,
    source: Buffer,
    limit: number,
    writer: Writer,
    written: Written,
  ) {
    checkRegular(inode);
    checkUnprotected(inode, written.end >= inode.size || (writer.onlyAdds ?? false));
    const { mode } = inode;
    if (inode.xattrBytes > 0 && !writer.isWriteBack) yield* this.xattrs.drop(inode, CAPABILITIES);
    if (writer.by) inode.mode = withoutPrivileges(inode, writer.by);
    written.hasStripped ||= inode.mode !== mode;
    const count = yield* this.data.write(inode, written.end, source, limit);
    written.count += count;
    written.end += count;
    if (!writer.keepsTimes) this.touch(inode);
  }

  private *changeSteps(number: number, changes: Changes): Thread<Inode> {
    const { size } = changes;
    const isTight = !this.disk.freeMap.canCopy(STEP_BLOCKS, false);
    const shrinks = isTight && size !== undefined && size <= (yield* this.inodes.load(number)).size;
    const step = (inode: Inode) => this.changeStep(inode, changes);
    const settled = yield* this.inodes.step(number, STEP_BLOCKS, step, shrinks);
    if (settled) return settled;
    yield* this.orphans.trim(number);
    return yield* this.inodes.load(number);
  }

  /** Returns the inode, unless it has more blocks to give back. */
  private *changeStep(inode: Inode, changes: Changes): Thread<Inode | undefined> {
    const { mode, size, by } = changes;
    changes.check?.(inode);
    if (changes.attributes === undefined) checkUnprotected(inode, changes.isTouch);
    const isSettled = size === undefined || (yield* this.resize(inode, size));
    const takesPrivileges = size !== undefined || (changes.uid ?? changes.gid) !== undefined;
    if (inode.xattrBytes > 0 && takesPrivileges && !isDirectory(inode)) {
      yield* this.xattrs.drop(inode, CAPABILITIES);
    }
    if (by) inode.mode = withoutPrivileges(inode, by);
    if (mode !== undefined) inode.mode = typeOf(inode) | (mode & PERMISSIONS);
    if (mode !== undefined && inode.xattrBytes > 0) yield* this.xattrs.followMode(inode);
    inode.uid = changes.uid ?? inode.uid;
    inode.gid = changes.gid ?? inode.gid;
    inode.attributes = changes.attributes ?? inode.attributes;
    inode.atime = changes.atime ?? inode.atime;
    inode.mtime = changes.mtime ?? inode.mtime;
    inode.ctime = changes.ctime ?? this.disk.environment.now();
    return isSettled ? inode : undefined;
  }

  private *resize(inode: Inode, size: number): Thread<boolean> {
    const { shape } = this.disk;
    checkRegular(inode);
    if (size > shape.maxSize) throw new FsError("EFBIG");
    const grows = size > inode.size;
    if (size < inode.size) {
      const end = isInline(inode) ? inode.size : shape.blocksFor(size) * shape.blockSize;
      yield* this.data.zeroWithinBlock(inode, size, end);
    }
    inode.size = size;
    this.touch(inode);
    return grows || (yield* this.orphans.trimStep(inode));
  }

  private *reserveSteps(number: number, position: number, end: number, keepSize: boolean) {
    const { shape } = this.disk;
    if (end > shape.maxSize) throw new FsError("EFBIG");
    for (let index = Math.floor(position / shape.blockSize); index < shape.blocksFor(end); ) {
      index = yield* this.inodes.step(number, WRITE_OVERHEAD, (inode) =>
        this.reserveStep(inode, index, end, keepSize),
      );
    }
  }

  /** Returns the block at which to go on. */
  private *reserveStep(inode: Inode, index: number, end: number, keepSize: boolean) {
    const { shape } = this.disk;
    checkRegular(inode);
    checkUnprotected(inode, true);
    if (isInline(inode)) yield* this.data.moveOutOfInode(inode);
    const extent = yield* this.map.find(inode, index, shape.blocksFor(end) - index);
    const { count } =
      extent.kind === "hole"
        ? yield* this.map.allocate(inode, index, extent.count, "unwritten")
        : extent;
    if (!keepSize)
      inode.size = Math.max(inode.size, Math.min(end, (index + count) * shape.blockSize));
    this.touch(inode);
    return index + count;
  }

  private *punchSteps(number: number, position: number, end: number): Thread<void> {
    const { blockSize } = this.disk.shape;
    const last = Math.floor(end / blockSize);
    yield* this.inodes.step(number, STEP_BLOCKS, (inode) => this.zeroEdges(inode, position, end));
    for (let index = Math.ceil(position / blockSize); index < last; ) {
      index = yield* this.inodes.step(number, STEP_BLOCKS, (inode) =>
        this.map.releaseStep(inode, index, last),
      );
    }
  }

  private *zeroEdges(inode: Inode, position: number, end: number): Thread<void> {
    const { blockSize } = this.disk.shape;
    checkRegular(inode);
    checkUnprotected(inode);
    const headEnd = isInline(inode)
      ? end
      : Math.min(end, Math.ceil(position / blockSize) * blockSize);
    yield* this.data.zeroWithinBlock(inode, position, headEnd);
    yield* this.data.zeroWithinBlock(inode, Math.max(headEnd, end - (end % blockSize)), end);
    this.touch(inode);
  }

  private touch(inode: Inode): void {
    inode.mtime = inode.ctime = this.disk.environment.now();
  }
}
