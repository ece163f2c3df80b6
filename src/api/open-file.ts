/**
 * What a descriptor leads to: a reference to an inode, a position and a mode. It holds no buffer,
 * so every byte comes from the cache.
 */
import { constants } from "node:fs";
import { Mutex } from "async-mutex";
import { currentOwner } from "../core/format-volume.js";
import type { Volume } from "../core/volume.js";
import { type Inode, isDirectory, TYPE, typeOf } from "../format/inode.js";
import { FsError, ignoring } from "../os/errors.js";
import { existing, type Walk } from "./walk.js";

const {
  O_WRONLY,
  O_RDWR,
  O_CREAT,
  O_EXCL,
  O_TRUNC,
  O_APPEND,
  O_DIRECTORY = 0,
  O_NOFOLLOW = 0,
  O_DSYNC = 0,
} = constants;

export class OpenFile {
  position = 0;
  private readonly moving = new Mutex();

  constructor(
    private readonly volume: Volume,
    readonly number: number,
    private readonly flags: number,
  ) {
    volume.inodes.retain(number);
  }

  /** open(2). */
  static async open(walk: Walk, path: Buffer, flags: number, mode: number): Promise<OpenFile> {
    const isExclusive = (flags & O_CREAT) !== 0 && (flags & O_EXCL) !== 0;
    const found = await walk.find(path, { follow: !isExclusive && !(flags & O_NOFOLLOW) });
    if (flags & O_CREAT && found.mustBeDirectory) throw new FsError("EISDIR");
    if (flags & O_CREAT && (!found.inode || isExclusive)) {
      const creating = walk.createAt(found, { mode: TYPE.file | mode, ...currentOwner() });
      const inode = await (isExclusive ? creating : creating.catch(ignoring("EEXIST")));
      return inode
        ? new OpenFile(walk.volume, inode.number, flags)
        : OpenFile.open(walk, path, flags, mode);
    }
    const inode = existing(found);
    const changes = (flags & (O_WRONLY | O_RDWR | O_TRUNC)) !== 0;
    if (typeOf(inode) === TYPE.symlink) throw new FsError("ELOOP");
    if (isDirectory(inode)) {
      if (changes || flags & O_CREAT) throw new FsError("EISDIR");
    } else if (flags & O_DIRECTORY) throw new FsError("ENOTDIR");
    else if (typeOf(inode) !== TYPE.file) throw new FsError("ENXIO");
    if (changes && !walk.volume.store.writable) throw new FsError("EROFS");
    if (flags & O_TRUNC) await walk.volume.files.change(inode.number, { size: 0 });
    return new OpenFile(walk.volume, inode.number, flags);
  }

  get isWritable(): boolean {
    return (this.flags & (O_WRONLY | O_RDWR)) !== 0;
  }

  async inode(): Promise<Inode> {
    return this.volume.inodes.load(this.number);
  }

  /** Reads at `position`, or else at the file's own position, which then moves. */
  async read(target: Buffer, position?: number): Promise<number> {
    if (this.flags & O_WRONLY) throw new FsError("EBADF");
    if (position !== undefined) return this.volume.files.read(this.number, position, target);
    return this.moving.runExclusive(async () => {
      const count = await this.volume.files.read(this.number, this.position, target);
      this.position += count;
      return count;
    });
  }

  /** Like `read`. The count is short if the volume fills. */
  async write(source: Buffer, position?: number): Promise<number> {
    if (!this.isWritable) throw new FsError("EBADF");
    const written = await this.moving.runExclusive(async () => {
      const start = this.flags & O_APPEND ? "end" : (position ?? this.position);
      const { count, end } = await this.volume.files.write(this.number, start, source);
      if (position === undefined) this.position = end;
      return count;
    });
    if (this.flags & O_DSYNC) await this.volume.sync();
    return written;
  }

  async writeAll(source: Buffer): Promise<void> {
    for (let done = 0; done < source.length; ) done += await this.write(source.subarray(done));
  }

  close(): void {
    this.volume.inodes.release(this.number);
  }
}
