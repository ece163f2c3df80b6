/**
 * What a descriptor leads to: a reference to an inode, a position and a mode. It holds no buffer,
 * so every byte comes from the cache.
 */

import type { Changes, UnprivilegedUser } from "../core/file.js";
import type { Location } from "../core/filesys/rename.js";
import { checkUnprotected } from "../core/inode/table.js";
import type { Volume } from "../core/volume.js";
import { errnoOf, FsError } from "../device/errors.js";
import { type Inode, isDirectory, SETGID, SETUID, TYPE, typeOf } from "../format/inode.js";
import { isFrozen } from "../format/snapshots.js";
import { Lock } from "../threads/synch.js";
import type { Thread } from "../threads/thread.js";
import { OPEN_FLAGS } from "./open-flags.js";
import { endsInSlash, existing, type Walk } from "./walk.js";

const { O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND } = OPEN_FLAGS;
const { O_DIRECTORY, O_NOFOLLOW, O_DSYNC } = OPEN_FLAGS;

/** This process as a writer. Only root may change a setuid program and leave it so. */
export function ourselves({ disk: { environment } }: Volume): UnprivilegedUser | undefined {
  return environment.isRoot() ? undefined : { isIn: (gid) => environment.groups().includes(gid) };
}

/** The same for a write, which thus asks who we are only about a file that has privileges. */
function ourselvesIfAsked({ disk: { environment } }: Volume): UnprivilegedUser {
  return { isIn: (gid) => environment.groups().includes(gid), isExempt: environment.isRoot };
}

export function checkWritable({ disk }: Volume, { number }: Inode): void {
  if (!disk.transactions.writable || isFrozen(number)) throw new FsError("EROFS");
}

export class OpenFile {
  position = 0;
  /** Whether `open` has made it with the contents that it was given. */
  isFilled = false;
  private readonly positionLock: Lock;

  constructor(
    private readonly volume: Volume,
    readonly number: number,
    private readonly flags: number,
    /** The name by which it was opened. */
    private readonly at?: Location,
  ) {
    this.positionLock = new Lock(volume.scheduler, "the position in inode", number);
    volume.inodes.retain(number);
  }

  /** open(2). If it makes the file, it may give it the `contents` that are about to be written. */
  static *open(
    walk: Walk,
    path: Buffer,
    flags: number,
    mode: number,
    umask = 0,
    contents?: Buffer,
  ): Thread<OpenFile> {
    const { volume } = walk;
    const isExclusive = (flags & O_CREAT) !== 0 && (flags & O_EXCL) !== 0;
    const stopsAtName = isExclusive || (flags & O_CREAT && endsInSlash(path));
    const found = yield* walk.find(path, { follow: !stopsAtName && !(flags & O_NOFOLLOW) });
    if (flags & O_CREAT && found.mustBeDirectory) throw new FsError("EISDIR");
    if (flags & O_CREAT && (!found.inode || isExclusive)) {
      try {
        const { uid, gid } = walk.owner;
        const isPlain = flags & O_WRONLY && !(flags & O_DSYNC) && !(mode & (SETUID | SETGID));
        const fits = contents !== undefined && contents.length <= volume.disk.shape.bodySize;
        const early = isPlain && fits && !walk.isWatched ? contents : undefined;
        const spec = { mode: TYPE.file | mode, umask, uid, gid, contents: early };
        const file = new OpenFile(volume, (yield* walk.createAt(found, spec)).number, flags, found);
        file.isFilled = early !== undefined;
        return file;
      } catch (error) {
        if (isExclusive || errnoOf(error) !== "EEXIST") throw error;
        return yield* OpenFile.open(walk, path, flags, mode, umask);
      }
    }
    const inode = existing(found);
    const changes = (flags & (O_WRONLY | O_RDWR | O_TRUNC)) !== 0;
    if (typeOf(inode) === TYPE.symlink) throw new FsError("ELOOP");
    if (isDirectory(inode)) {
      if (changes || flags & O_CREAT) throw new FsError("EISDIR");
    } else if (flags & O_DIRECTORY) throw new FsError("ENOTDIR");
    else if (typeOf(inode) !== TYPE.file) throw new FsError("ENXIO");
    if (changes) checkWritable(volume, inode);
    if (changes) checkUnprotected(inode, (flags & O_APPEND) !== 0);
    if (flags & O_TRUNC) {
      yield* volume.files.change(inode.number, { size: 0, by: ourselves(volume) });
      yield* walk.announce("change", found, inode.number);
    }
    return new OpenFile(volume, inode.number, flags, found);
  }

  get isWritable(): boolean {
    return (this.flags & (O_WRONLY | O_RDWR)) !== 0;
  }

  inode(): Thread<Inode> {
    return this.volume.inodes.load(this.number);
  }

  /** All of a small file that is at its start, if that needs no wait. */
  tryReadAll(): Buffer | undefined {
    const { inodes, files } = this.volume;
    if (this.position > 0 || this.flags & O_WRONLY || !this.positionLock.isFree) return undefined;
    const inode = inodes.tryLoad(this.number);
    const bytes = inode && files.tryReadAll(inode);
    if (bytes) this.position = bytes.length;
    return bytes;
  }

  /** Reads at `position`, or else at the file's own position, which then moves. */
  *read(target: Buffer, position?: number): Thread<number> {
    if (this.flags & O_WRONLY) throw new FsError("EBADF");
    if (position !== undefined) return yield* this.volume.files.read(this.number, position, target);
    if (!this.positionLock.tryAcquire()) yield* this.positionLock.acquire();
    try {
      const count = yield* this.volume.files.read(this.number, this.position, target);
      this.position += count;
      return count;
    } finally {
      this.positionLock.release();
    }
  }

  /** Like `read`. The count is short if the volume fills. */
  *write(walk: Walk, source: Buffer, position?: number): Thread<number> {
    if (!this.isWritable) throw new FsError("EBADF");
    let count: number;
    if (!this.positionLock.tryAcquire()) yield* this.positionLock.acquire();
    try {
      const start = this.flags & O_APPEND ? "end" : (position ?? this.position);
      const written = yield* this.volume.files.write(this.number, start, source, {
        by: ourselvesIfAsked(this.volume),
      });
      count = written.count;
      if (position === undefined && count > 0) this.position = written.end;
    } finally {
      this.positionLock.release();
    }
    if (this.flags & O_DSYNC) yield* this.volume.sync();
    if (this.at && count > 0 && walk.isWatched)
      yield* walk.announce("change", this.at, this.number);
    return count;
  }

  *writeAll(walk: Walk, source: Buffer): Thread<void> {
    for (let done = 0; done < source.length; ) {
      done += yield* this.write(walk, done > 0 ? source.subarray(done) : source);
    }
  }

  *change(walk: Walk, changes: Changes): Thread<void> {
    if (changes.size !== undefined && !this.isWritable) throw new FsError("EINVAL");
    yield* this.volume.files.change(this.number, changes);
    if (this.at) yield* walk.announce("change", this.at, this.number);
  }

  close(): void {
    this.volume.inodes.release(this.number);
  }
}
