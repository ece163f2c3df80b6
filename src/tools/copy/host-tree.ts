/** The host's files as one side of a copy. Calls are synchronous, so their order never varies. */
import fs from "node:fs";
import { timeInMs } from "../../core/environment.js";
import { isDirectory, PERMISSIONS, SETGID, SETUID, TYPE, typeOf } from "../../format/inode.js";
import type { Xattr } from "../../format/xattr-list.js";
import { dataRanges } from "../../os/descriptors.js";
import { type ErrnoName, FsError, ignoring } from "../../os/errors.js";
import {
  getXattr,
  listXattrs,
  makeNode,
  setTimes,
  setXattr,
  type Time,
} from "../../os/metadata.js";
import { type Chunk, chunksIn, type Metadata, type Tree } from "./tree.js";

const IS_LINUX = process.platform === "linux";
const { O_WRONLY, O_NOFOLLOW = 0 } = fs.constants;

function timeOf(nanoseconds: bigint): Time {
  const nsec = ((nanoseconds % 1_000_000_000n) + 1_000_000_000n) % 1_000_000_000n;
  return { sec: Number((nanoseconds - nsec) / 1_000_000_000n), nsec: Number(nsec) };
}

/** For what this user or this filesystem cannot keep, which `cp -a` passes over too. */
function ifAllowed<T>(action: () => T): T | undefined {
  const refusals: ErrnoName[] = ["EPERM", "EACCES", "EINVAL", "ENOTSUP", "EOPNOTSUPP", "ENOSYS"];
  try {
    return action();
  } catch (error) {
    return ignoring(...refusals)(error);
  }
}

export class HostTree implements Tree {
  label(path: Buffer): string {
    return path.toString();
  }

  async stat(path: Buffer, follow = false): Promise<Metadata | undefined> {
    const stats = (follow ? fs.statSync : fs.lstatSync)(path, {
      bigint: true,
      throwIfNoEntry: false,
    });
    if (!stats) return undefined;
    return {
      mode: Number(stats.mode),
      uid: Number(stats.uid),
      gid: Number(stats.gid),
      size: Number(stats.size),
      rdev: Number(stats.rdev & 0xffffffffn),
      links: Number(stats.nlink),
      atime: timeOf(stats.atimeNs),
      mtime: timeOf(stats.mtimeNs),
      identity: `host ${stats.dev} ${stats.ino}`,
    };
  }

  async list(path: Buffer): Promise<Buffer[]> {
    return fs.readdirSync(path, "buffer").sort(Buffer.compare);
  }

  async readLink(path: Buffer): Promise<Buffer> {
    return fs.readlinkSync(path, "buffer");
  }

  async *read(path: Buffer): AsyncIterable<Chunk> {
    const fd = fs.openSync(path, "r");
    try {
      yield* chunksIn(dataRanges(fd, fs.fstatSync(fd).size), (into, at) =>
        fs.readSync(fd, into, 0, into.length, at),
      );
    } finally {
      fs.closeSync(fd);
    }
  }

  async xattrs(path: Buffer): Promise<Xattr[]> {
    const names = (IS_LINUX && ifAllowed(() => listXattrs(path))) || [];
    return names.sort(Buffer.compare).map((name) => ({ name, value: getXattr(path, name) }));
  }

  /** What is made stays private until `setMetadata`. */
  async make(path: Buffer, metadata: Metadata, target?: Buffer): Promise<void> {
    if (target) fs.symlinkSync(target, path);
    else if (isDirectory(metadata)) fs.mkdirSync(path, 0o700);
    else if (typeOf(metadata) === TYPE.file) fs.closeSync(fs.openSync(path, "wx", 0o600));
    else if (IS_LINUX) makeNode(path, typeOf(metadata) | 0o600, metadata.rdev);
    else throw new FsError("ENOTSUP");
  }

  async write(path: Buffer, chunks: AsyncIterable<Chunk>, size: number): Promise<void> {
    const fd = fs.openSync(path, O_WRONLY | O_NOFOLLOW);
    try {
      for await (const { position, bytes } of chunks) {
        for (let done = 0; done < bytes.length; )
          done += fs.writeSync(fd, bytes, done, undefined, position + done);
      }
      fs.ftruncateSync(fd, size);
    } finally {
      fs.closeSync(fd);
    }
  }

  async setMetadata(path: Buffer, metadata: Metadata, xattrs: Xattr[]): Promise<void> {
    const { mode, uid, gid, atime, mtime } = metadata;
    const keptOwner = ifAllowed(() => fs.lchownSync(path, uid, gid) ?? true);
    if (IS_LINUX)
      for (const { name, value } of xattrs) ifAllowed(() => setXattr(path, name, value));
    // A setuid program must not come to run as whoever copied it.
    const allowed =
      keptOwner || isDirectory(metadata) ? PERMISSIONS : PERMISSIONS & ~(SETUID | SETGID);
    if (typeOf(metadata) !== TYPE.symlink) fs.chmodSync(path, mode & allowed);
    if (IS_LINUX) setTimes(path, atime, mtime);
    else fs.lutimesSync(path, new Date(timeInMs(atime)), new Date(timeInMs(mtime)));
  }

  async link(existing: Buffer, path: Buffer): Promise<void> {
    fs.linkSync(existing, path);
  }

  async rename(from: Buffer, to: Buffer): Promise<void> {
    fs.renameSync(from, to);
  }

  async unlink(path: Buffer): Promise<void> {
    fs.unlinkSync(path);
  }
}
