/**
 * Operations on one file, by inode number. The caller holds a reference to it.
 *
 * Long ones are split into steps, each a transaction that leaves a valid filesystem. The file's
 * writer lock spans the steps; its inode lock does not, so a reader never waits behind a commit.
 */
import { after, attempt, ensuring, repeat, type Soon } from "../cache/soon.js";
import {
  type Inode,
  isDirectory,
  isInline,
  PERMISSIONS,
  SETGID,
  SETUID,
  TYPE,
  typeOf,
} from "../format/inode.js";
import { FsError } from "../os/errors.js";
import { Filler, type Sink } from "./contents.js";
import { compareTimes } from "./environment.js";
import type { Parts } from "./parts.js";
import { ReadAhead } from "./read-ahead.js";
import { STEP_BLOCKS } from "./store.js";

export type Changes = Partial<
  Pick<Inode, "mode" | "uid" | "gid" | "size" | "atime" | "mtime" | "ctime">
>;

/** Beside its contents, a write dirties the inode, three blocks of pointers, and free maps. */
const WRITE_OVERHEAD = 12;
const MAX_WRITE_BLOCKS = 256;
const GROUP_EXECUTE = 0o010;
const DAY = 24 * 60 * 60;

/** The mode after a change that must not leave a program privileged. */
export function withoutPrivileges(inode: Inode): number {
  if (isDirectory(inode)) return inode.mode;
  return inode.mode & ~(SETUID | (inode.mode & GROUP_EXECUTE ? SETGID : 0));
}

function checkRegular(inode: Inode): void {
  if (typeOf(inode) !== TYPE.file) throw new FsError(isDirectory(inode) ? "EISDIR" : "EINVAL");
}

export class Files {
  private readonly readAhead: ReadAhead;

  constructor(
    private readonly parts: Parts,
    private readonly keepsAccessTimes: boolean,
  ) {
    this.readAhead = new ReadAhead(parts);
  }

  /** Returns how many bytes it read: fewer than asked for only at the end of the file. */
  async read(number: number, position: number, target: Buffer): Promise<number> {
    const filler = new Filler(target);
    await this.readInPlace(number, position, target.length, filler.take);
    return filler.length;
  }

  /** Shows the bytes to `sink` where they lie in the cache. */
  readInPlace(number: number, position: number, length: number, sink: Sink): Soon<void> {
    const reading = this.parts.inodes.read(number, (inode) => {
      checkRegular(inode);
      return after(this.readAhead.read(inode, position, length, sink), () => inode);
    });
    return after(reading, (inode) => this.noteAccess(inode));
  }

  async readLink(number: number): Promise<Buffer> {
    return this.parts.inodes.read(number, (inode) => {
      if (typeOf(inode) !== TYPE.symlink) throw new FsError("EINVAL");
      return this.parts.contents.readTarget(inode);
    });
  }

  /**
   * Writes at `position`, or at the end. Like write(2), it returns a short count if it fails after
   * some bytes, and `end` is the offset after the last of them.
   */
  write(number: number, position: number | "end", source: Buffer, keepTimes = false) {
    const { inodes } = this.parts;
    return inodes.asOnlyWriter(number, () =>
      position === "end"
        ? after(inodes.load(number), ({ size }) => this.writeSteps(number, size, source, keepTimes))
        : this.writeSteps(number, position, source, keepTimes),
    );
  }

  /** Writes all the bytes, or fails. */
  async writeAll(number: number, position: number, source: Buffer, keepTimes = false) {
    for (let done = 0; done < source.length; ) {
      done += (await this.write(number, position + done, source.subarray(done), keepTimes)).count;
    }
  }

  /** chmod, chown, truncate and utimes. A change of size or owner takes no privileges away here. */
  change(number: number, changes: Changes): Soon<Inode> {
    const { inodes, orphans, store } = this.parts;
    const apply = (inode: Inode) =>
      after(changes.size === undefined || this.resize(inode, changes.size), (isSettled) => {
        if (changes.mode !== undefined) inode.mode = typeOf(inode) | (changes.mode & PERMISSIONS);
        inode.uid = changes.uid ?? inode.uid;
        inode.gid = changes.gid ?? inode.gid;
        inode.atime = changes.atime ?? inode.atime;
        inode.mtime = changes.mtime ?? inode.mtime;
        inode.ctime = changes.ctime ?? store.environment.now();
        return isSettled ? inode : undefined;
      });
    const finish = () => after(orphans.trim(number), () => inodes.load(number));
    return inodes.asOnlyWriter(number, () => {
      const changing = store.transaction(STEP_BLOCKS, () => inodes.edit(number, apply));
      return after(changing, (settled) => settled ?? finish());
    });
  }

  /**
   * fallocate(2): sets blocks aside, so that writing them cannot fail for lack of space. As in
   * ext4, what was set aside before the volume filled stays with the file.
   */
  reserve(number: number, position: number, length: number, { keepSize = false } = {}): Soon<void> {
    const { inodes, contents, map, store } = this.parts;
    const { shape } = store;
    const end = position + length;
    return inodes.asOnlyWriter(number, async () => {
      if (end > shape.maxSize) throw new FsError("EFBIG");
      const last = shape.blocksFor(end);
      for (let index = Math.floor(position / shape.blockSize); index < last; ) {
        await this.step(number, WRITE_OVERHEAD, async (inode) => {
          await contents.moveOutOfInode(inode);
          const { kind, count } = await map.find(inode, index, last - index);
          index +=
            kind === "hole" ? (await map.allocate(inode, index, count, "unwritten")).count : count;
          if (!keepSize) inode.size = Math.max(inode.size, Math.min(end, index * shape.blockSize));
          this.touch(inode);
        });
      }
    });
  }

  /** Makes a range read as zeros, and frees the blocks that lie wholly in it. */
  punchHole(number: number, position: number, length: number): Soon<void> {
    const { inodes, contents, map, store } = this.parts;
    const { blockSize, maxSize } = store.shape;
    const end = Math.min(position + length, maxSize);
    const first = Math.ceil(position / blockSize);
    const last = Math.floor(end / blockSize);
    return inodes.asOnlyWriter(number, async () => {
      await this.step(number, STEP_BLOCKS, async (inode) => {
        const headEnd = isInline(inode) ? end : Math.min(end, first * blockSize);
        await contents.zeroWithinBlock(inode, position, headEnd);
        await contents.zeroWithinBlock(inode, Math.max(headEnd, last * blockSize), end);
        this.touch(inode);
      });
      for (let index = first; index < last; ) {
        index = await this.step(number, STEP_BLOCKS, (inode) =>
          map.releaseStep(inode, index, last),
        );
      }
    });
  }

  /** lseek(2) with SEEK_DATA or SEEK_HOLE. Returns undefined where that fails with ENXIO. */
  seek(number: number, position: number, wanted: "data" | "hole"): Soon<number | undefined> {
    return this.parts.inodes.read(number, async (inode) => {
      checkRegular(inode);
      if (position < 0 || position >= inode.size) return undefined;
      const found = await this.parts.contents.seek(inode, position, wanted);
      return wanted === "data" && found === inode.size ? undefined : found;
    });
  }

  /** The ranges of a file that hold data, in order. */
  async *dataRanges(number: number): AsyncGenerator<[start: number, end: number]> {
    for (let start = await this.seek(number, 0, "data"); start !== undefined; ) {
      const end: number = (await this.seek(number, start, "hole")) ?? start;
      yield [start, end];
      start = await this.seek(number, end, "data");
    }
  }

  /**
   * Linux's relatime: a read moves the access time only if that is behind the last change, or a day
   * old. If the update would have to wait for the log, the reader goes on without it.
   */
  noteAccess({ number, atime, mtime, ctime }: Inode): Soon<void> {
    const { store, inodes } = this.parts;
    if (!this.keepsAccessTimes || !store.writable) return undefined;
    const now = store.environment.now();
    const isCurrent = compareTimes(atime, mtime) > 0 && compareTimes(atime, ctime) > 0;
    if (isCurrent && now.sec - atime.sec < DAY) return undefined;
    const mustWait = !store.canBegin(1);
    const update = () =>
      inodes.edit(number, (inode) => {
        if (compareTimes(inode.atime, atime) === 0) inode.atime = now;
      });
    inodes.retain(number);
    const chore = store.inBackground(() =>
      ensuring(
        () => store.transaction(1, update),
        () => inodes.release(number),
      ),
    );
    return mustWait ? undefined : chore;
  }

  private writeSteps(number: number, start: number, source: Buffer, keepTimes: boolean) {
    const { contents, store } = this.parts;
    const { shape } = store;
    const stepLimit = Math.min(MAX_WRITE_BLOCKS, store.layout.logBlocks / 4);
    let count = 0;
    const writeStep = (): Soon<boolean> => {
      if (start + count >= shape.maxSize) throw new FsError("EFBIG");
      const isAll = count === 0 && start + source.length <= shape.maxSize;
      const rest = isAll ? source : source.subarray(count, shape.maxSize - start);
      const limit = Math.min(stepLimit, shape.blocksFor(rest.length) + 1);
      const writing = this.step(number, limit + WRITE_OVERHEAD, (inode) =>
        after(contents.write(inode, start + count, rest, limit), (written) => {
          if (!keepTimes) this.touch(inode);
          return written;
        }),
      );
      return after(writing, (written) => {
        count += written;
        return count < source.length;
      });
    };
    const outcome = () => ({ count, end: start + count });
    return attempt(
      () => (source.length > 0 ? repeat(writeStep) : undefined),
      outcome,
      (error) => {
        if (count === 0 || !(error instanceof FsError)) throw error;
        return outcome();
      },
    );
  }

  private async resize(inode: Inode, size: number): Promise<boolean> {
    const { contents, orphans, store } = this.parts;
    const { shape } = store;
    checkRegular(inode);
    if (size > shape.maxSize) throw new FsError("EFBIG");
    const grows = size > inode.size;
    if (size < inode.size) {
      const end = isInline(inode) ? inode.size : shape.blocksFor(size) * shape.blockSize;
      await contents.zeroWithinBlock(inode, size, end);
    }
    inode.size = size;
    this.touch(inode);
    return grows || orphans.trimStep(inode);
  }

  private touch(inode: Inode): void {
    inode.mtime = inode.ctime = this.parts.store.environment.now();
  }

  private step<T>(number: number, blocks: number, change: (inode: Inode) => Soon<T>): Soon<T> {
    return this.parts.store.transaction(blocks, () =>
      this.parts.inodes.edit(number, (inode) => {
        checkRegular(inode);
        return change(inode);
      }),
    );
  }
}
