/**
 * Operations on one file, by inode number. The caller holds a reference to it.
 *
 * Long ones are split into steps, each a transaction that leaves a valid filesystem. The file's
 * writer lock spans the steps; its inode lock does not, so a reader never waits behind a commit.
 */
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
    this.readAhead = new ReadAhead(parts.store, parts.inodes, parts.map);
  }

  /** Returns how many bytes it read: fewer than asked for only at the end of the file. */
  async read(number: number, position: number, target: Buffer): Promise<number> {
    let count = 0;
    const inode = await this.parts.inodes.read(number, async (inode) => {
      checkRegular(inode);
      const reading = this.parts.contents.read(inode, position, target);
      this.readAhead.notice(inode, position, target.length);
      count = await reading;
      return inode;
    });
    await this.noteAccess(inode);
    return count;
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
  write(number: number, position: number | "end", source: Buffer, { keepTimes = false } = {}) {
    const { inodes, contents, store } = this.parts;
    const { shape } = store;
    const stepLimit = Math.min(MAX_WRITE_BLOCKS, store.layout.logBlocks / 4);
    return inodes.asOnlyWriter(number, async () => {
      const start = position === "end" ? (await inodes.load(number)).size : position;
      let count = 0;
      try {
        while (count < source.length) {
          if (start + count >= shape.maxSize) throw new FsError("EFBIG");
          const rest = source.subarray(count, shape.maxSize - start);
          const limit = Math.min(stepLimit, shape.blocksFor(rest.length) + 1);
          count += await this.step(number, limit + WRITE_OVERHEAD, async (inode) => {
            const written = await contents.write(inode, start + count, rest, limit);
            if (!keepTimes) this.touch(inode);
            return written;
          });
        }
      } catch (error) {
        if (count === 0 || !(error instanceof FsError)) throw error;
      }
      return { count, end: start + count };
    });
  }

  /** Writes all the bytes, or fails. */
  async writeAll(
    number: number,
    position: number,
    source: Buffer,
    options?: { keepTimes: boolean },
  ) {
    for (let done = 0; done < source.length; ) {
      done += (await this.write(number, position + done, source.subarray(done), options)).count;
    }
  }

  /** chmod, chown, truncate and utimes. A change of size or owner takes no privileges away here. */
  change(number: number, changes: Changes): Promise<Inode> {
    const { inodes, orphans, store } = this.parts;
    return inodes.asOnlyWriter(number, async () => {
      const isSettled = await store.transaction(STEP_BLOCKS, () =>
        inodes.edit(number, async (inode) => {
          const isSettled = changes.size === undefined || (await this.resize(inode, changes.size));
          if (changes.mode !== undefined) inode.mode = typeOf(inode) | (changes.mode & PERMISSIONS);
          inode.uid = changes.uid ?? inode.uid;
          inode.gid = changes.gid ?? inode.gid;
          inode.atime = changes.atime ?? inode.atime;
          inode.mtime = changes.mtime ?? inode.mtime;
          inode.ctime = changes.ctime ?? store.environment.now();
          return isSettled;
        }),
      );
      if (!isSettled) await orphans.trim(number);
      return inodes.load(number);
    });
  }

  /**
   * fallocate(2): sets blocks aside, so that writing them cannot fail for lack of space. As in
   * ext4, what was set aside before the volume filled stays with the file.
   */
  reserve(
    number: number,
    position: number,
    length: number,
    { keepSize = false } = {},
  ): Promise<void> {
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
  punchHole(number: number, position: number, length: number): Promise<void> {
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
  seek(number: number, position: number, wanted: "data" | "hole"): Promise<number | undefined> {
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
  noteAccess({ number, atime, mtime, ctime }: Inode): Promise<void> | undefined {
    const { store, inodes } = this.parts;
    if (!this.keepsAccessTimes || !store.writable) return undefined;
    const now = store.environment.now();
    const isCurrent = compareTimes(atime, mtime) > 0 && compareTimes(atime, ctime) > 0;
    if (isCurrent && now.sec - atime.sec < DAY) return undefined;
    const mustWait = !store.canBegin(1);
    inodes.retain(number);
    const update = store
      .transaction(1, () =>
        inodes.edit(number, (inode) => {
          if (compareTimes(inode.atime, atime) === 0) inode.atime = now;
        }),
      )
      .finally(() => inodes.release(number));
    const chore = store.inBackground(update);
    return mustWait ? undefined : chore;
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

  private step<T>(
    number: number,
    blocks: number,
    change: (inode: Inode) => Promise<T>,
  ): Promise<T> {
    return this.parts.store.transaction(blocks, () =>
      this.parts.inodes.edit(number, (inode) => {
        checkRegular(inode);
        return change(inode);
      }),
    );
  }
}
