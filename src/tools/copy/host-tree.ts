/** The host's files as one side of a copy. Calls are synchronous, so their order never varies. */
import fs from "node:fs";
import { transferBuffer } from "../../device/device.js";
import {
  isDirectory,
  PERMISSIONS,
  packDevice,
  SETGID,
  SETUID,
  TYPE,
  typeOf,
} from "../../format/inode.js";
import { paddedTime, struct, u16, u32, u64 } from "../../format/struct.js";
import type { Xattr } from "../../format/xattr-list.js";
import { dataRanges } from "../../os/descriptors.js";
import { timeFromMs, timeInMs } from "../../os/environment.js";
import { type ErrnoName, FsError, ignoring } from "../../os/errors.js";
import { getXattr, listXattrs, makeNode, setTimes, setXattr, statxOf } from "../../os/metadata.js";
import type { Thread } from "../../threads/thread.js";
import {
  CHUNK_BYTES,
  type Contents,
  chunkAt,
  type Metadata,
  modeWithout,
  type Place,
  type Pour,
  type Tree,
} from "./tree.js";

const IS_LINUX = process.platform === "linux";
/** A shorter file is read whole: asking for its holes would cost more. */
const WORTH_SEEKING = 64 * 1024;
/** What this user or this filesystem cannot keep. */
const REFUSALS: ErrnoName[] = [
  "EPERM",
  "EACCES",
  "EINVAL",
  "ENOTSUP",
  "EOPNOTSUPP",
  "ENOSYS",
  "ENOSPC",
  "E2BIG",
  "ERANGE",
];

const Statx = struct({
  before: 16,
  links: u32,
  uid: u32,
  gid: u32,
  mode: u16,
  spare: 2,
  numberLow: u32,
  numberHigh: u32,
  size: u64,
  blocks: 16,
  atime: paddedTime,
  birthAndChange: 32,
  mtime: paddedTime,
  rdevMajor: u32,
  rdevMinor: u32,
  deviceMajor: u32,
  deviceMinor: u32,
});

function ifAllowed<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    return ignoring(...REFUSALS)(error);
  }
}

export function statOnHost(path: Buffer, follow = false): Metadata | undefined {
  try {
    if (!IS_LINUX) {
      const { mode, uid, gid, size, rdev, nlink, atimeMs, mtimeMs, dev, ino } = (
        follow ? fs.statSync : fs.lstatSync
      )(path);
      return {
        mode,
        uid,
        gid,
        size,
        rdev,
        links: nlink,
        atime: timeFromMs(atimeMs),
        mtime: timeFromMs(mtimeMs),
        identity: `host ${dev} ${ino}`,
      };
    }
    const found = Statx.read(statxOf(path, follow), 0);
    const { mode, uid, gid, size, links, atime, mtime } = found;
    const identity =
      `host ${found.deviceMajor}:${found.deviceMinor} ${found.numberHigh}:` + `${found.numberLow}`;
    return {
      mode,
      uid,
      gid,
      size,
      rdev: packDevice(found.rdevMajor, found.rdevMinor),
      links,
      atime,
      mtime,
      identity,
    };
  } catch (error) {
    return ignoring("ENOENT")(error);
  }
}

export class HostTree implements Tree {
  private readonly buffer = transferBuffer(CHUNK_BYTES);

  label(path: Buffer): string {
    return path.toString();
  }

  *stat({ path }: Place, follow = false): Thread<Metadata | undefined> {
    return statOnHost(path, follow);
  }

  *list({ path }: Place): Thread<string[]> {
    return fs.readdirSync(path, "latin1").sort();
  }

  *readLink({ path }: Place): Thread<Buffer> {
    return fs.readlinkSync(path, "buffer");
  }

  /** It reads on to the real end, since the files of /proc and /sys lie about their sizes. */
  *read({ path }: Place, { size }: Metadata, pour: Pour): Thread<number> {
    const fd = fs.openSync(path, "r");
    try {
      const ranges = size < WORTH_SEEKING ? [] : [...dataRanges(fd, size)];
      for (const [start, end] of [
        ...ranges,
        [size < WORTH_SEEKING ? 0 : size, Number.POSITIVE_INFINITY],
      ] as const) {
        for (let position = start; position < end; ) {
          const count = fs.readSync(fd, this.buffer, 0, chunkAt(position, end), position);
          if (count === 0) return position;
          yield* pour(position, this.buffer.subarray(0, count));
          position += count;
          if (position === size && size < WORTH_SEEKING) return size;
        }
      }
      return size;
    } finally {
      fs.closeSync(fd);
    }
  }

  *xattrs({ path }: Place): Thread<Xattr[]> {
    const names = (IS_LINUX && ifAllowed(() => listXattrs(path))) || [];
    return names.sort(Buffer.compare).map((name) => ({ name, value: getXattr(path, name) }));
  }

  /** What is made stays private until `setMetadata`. */
  *make({ path }: Place, metadata: Metadata, contents?: Contents, target?: Buffer): Thread<void> {
    if (target) fs.symlinkSync(target, path);
    else if (isDirectory(metadata)) fs.mkdirSync(path, 0o700);
    else if (contents) yield* writeFile(fs.openSync(path, "wx", 0o600), contents);
    else if (IS_LINUX) makeNode(path, typeOf(metadata) | 0o600, metadata.rdev);
    else throw new FsError("ENOTSUP");
  }

  *setMetadata({ path }: Place, metadata: Metadata, xattrs: Xattr[]): Thread<Xattr[]> {
    const { mode, uid, gid, atime, mtime } = metadata;
    const keptOwner = ifAllowed(() => fs.lchownSync(path, uid, gid) ?? true);
    const lost = xattrs.filter(
      ({ name, value }) => !IS_LINUX || !ifAllowed(() => setXattr(path, name, value) ?? true),
    );
    // A setuid program must not come to run as whoever copied it.
    const allowed =
      keptOwner || isDirectory(metadata) ? PERMISSIONS : PERMISSIONS & ~(SETUID | SETGID);
    if (typeOf(metadata) !== TYPE.symlink) fs.chmodSync(path, modeWithout(lost, mode) & allowed);
    if (IS_LINUX) setTimes(path, atime, mtime);
    else fs.lutimesSync(path, new Date(timeInMs(atime)), new Date(timeInMs(mtime)));
    return lost;
  }

  *link(existing: Place, { path }: Place): Thread<void> {
    fs.linkSync(existing.path, path);
  }

  *rename(from: Place, to: Place): Thread<void> {
    fs.renameSync(from.path, to.path);
  }

  *unlink({ path }: Place): Thread<void> {
    fs.unlinkSync(path);
  }
}

function* writeAt(fd: number, position: number, bytes: Buffer): Thread<void> {
  for (let done = 0; done < bytes.length; )
    done += fs.writeSync(fd, bytes, done, bytes.length - done, position + done);
}

function* writeFile(fd: number, contents: Contents): Thread<void> {
  try {
    let end = 0;
    const size = yield* contents((position, bytes) => {
      end = position + bytes.length;
      return writeAt(fd, position, bytes);
    });
    if (size !== end) fs.ftruncateSync(fd, size);
  } finally {
    fs.closeSync(fd);
  }
}
