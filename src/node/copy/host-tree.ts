/**
 * The host's files as one side of a copy. All calls but fsync are synchronous, so their order never
 * varies.
 */

import type { Stats } from "node:fs";
import { promisify } from "node:util";
import { joinPath } from "../../api/walk.js";
import { transferBuffer } from "../../device/device.js";
import { type ErrnoName, FsError, ignoring } from "../../device/errors.js";
import { isDirectory, PERMISSIONS, SETGID, SETUID, TYPE, typeOf } from "../../format/inode.js";
import type { Xattr } from "../../format/xattr-list.js";
import { fs } from "../../host/fs.js";
import { mayBeImage, refuseIfInUse } from "../../host/image/gate.js";
import { identityOf, isSameStore, loopDevices, storeOf } from "../../host/image/store.js";
import { bytesOf, textOf } from "../../host/path-text.js";
import { system } from "../../host/platform.js";
import { awaiting, type Thread, withoutWaiting } from "../../threads/thread.js";
import {
  CHUNK_BYTES,
  type Contents,
  chunkAt,
  type Metadata,
  modeWithout,
  type Place,
  SHORT_BYTES,
  type Sink,
  type Stamp,
  type Tree,
} from "./tree.js";

const { O_RDONLY, O_WRONLY, O_CREAT, O_EXCL } = fs.constants;
/** No volume fits in less. */
const SMALLEST_IMAGE = 16 * 1024;
/** Files that are synced together can share a commit of the host's journal. */
const SYNC_BATCH = 64;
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

function ifAllowed<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    return ignoring(...REFUSALS)(error);
  }
}

export function statOnHost(path: Buffer, follow = false): Metadata | undefined {
  try {
    return system.stat(path, follow);
  } catch (error) {
    return ignoring("ENOENT")(error);
  }
}

/** The identities of what a path leads to, and of the file beneath it if it is a loop device. */
export function identitiesOfImage(path: string): string[] {
  if (!identityOf(path)) return [];
  const { identity } = statOnHost(bytesOf(path), true)!;
  return [identity, ...storeOf(path).layers.map((layer) => layer.identity)];
}

/** Whether two names stand for one image, as a file and a loop device over all of it do. */
export function isOneImage(one: string, other: string): boolean {
  const startOf = (path: string) => storeOf(path).layers.at(-1)!.start;
  return isSameStore(one, other) && startOf(one) === startOf(other);
}

export class HostTree implements Tree {
  private readonly buffer = transferBuffer(CHUNK_BYTES);
  private readonly unsynced: { fd: number; isDirectory: boolean }[] = [];
  private syncFailure: unknown;
  /** What directories were last seen to hold, so that each is not listed for every name. */
  private readonly listings = new WeakMap<Place, Set<string>>();
  private loopFiles: Set<string> | undefined;

  /** Only a tree that `willSync` keeps track of what it has made, which `sync` needs. */
  constructor(private readonly options: { willSync?: boolean } = {}) {}

  label(path: Buffer): string {
    return textOf(path);
  }

  *stat({ path }: Place, follow = false): Thread<Metadata | undefined> {
    return statOnHost(path, follow);
  }

  *list({ path }: Place): Thread<string[]> {
    return fs.readdirSync(path, "latin1").sort();
  }

  *readLink({ path }: Place): Thread<Buffer> {
    return system.readLink(path);
  }

  /** It reads on to the real end, since the files of /proc and /sys lie about their sizes. */
  *read({ path }: Place, { size }: Metadata, sink: Sink): Thread<number> {
    const fd = fs.openSync(path, "r");
    try {
      const ranges = size < SHORT_BYTES ? [] : [...system.dataRanges(fd, size)];
      for (const [start, end] of [
        ...ranges,
        [size < SHORT_BYTES ? 0 : size, Number.POSITIVE_INFINITY],
      ] as const) {
        for (let position = start; position < end; ) {
          const count = fs.readSync(fd, this.buffer, 0, chunkAt(position, end), position);
          if (count === 0) return position;
          yield* sink(position, this.buffer.subarray(0, count));
          position += count;
          if (position === size && size < SHORT_BYTES) return size;
        }
      }
      return size;
    } finally {
      fs.closeSync(fd);
    }
  }

  /** A file whose size has changed, or is a lie, is left to `read`. */
  *readShort({ path }: Place, { size }: Metadata): Thread<Buffer | undefined> {
    const fd = fs.openSync(path, O_RDONLY);
    try {
      const count = fs.readSync(fd, this.buffer, 0, size + 1, 0);
      return count === size ? this.buffer.subarray(0, size) : undefined;
    } finally {
      fs.closeSync(fd);
    }
  }

  *xattrs({ path }: Place): Thread<Xattr[]> {
    const names = ifAllowed(() => system.listXattrs(path)) ?? [];
    return names.sort(Buffer.compare).map((name) => ({ name, value: system.getXattr(path, name) }));
  }

  /** A path that has no such form, as under a directory that we may not search, stays as it is. */
  *realPath(path: Buffer): Thread<Buffer> {
    try {
      const real = bytesOf(system.withSlashes(fs.realpathSync(path)));
      // The text of a link in /proc need not lead where the link does.
      return statOnHost(real)?.identity === statOnHost(path, true)?.identity ? real : path;
    } catch (error) {
      return ignoring("EACCES", "ENAMETOOLONG", "ENOENT")(error) ?? path;
    }
  }

  *isImageInUse({ path }: Place, metadata: Metadata): Thread<boolean> {
    if (typeOf(metadata) !== TYPE.file || metadata.size < SMALLEST_IMAGE) return false;
    const { identity } = metadata;
    this.loopFiles ??= new Set(loopDevices().map((store) => store.identity));
    if (this.loopFiles.has(identity)) return true;
    if (!mayBeImage(textOf(path))) return false;
    try {
      yield* awaiting(refuseIfInUse(textOf(path)));
      return false;
    } catch (error) {
      return ignoring("EBUSY")(error) ?? true;
    }
  }

  checkName(name: Buffer, directory?: Place): void {
    const fault = system.faultInName(name);
    if (fault) throw new FsError("EINVAL", `${fault}; rename it first`);
    if (!directory || !system.ignoresCase) return;
    const text = name.toString("latin1");
    if (this.listings.get(directory)?.has(text) || !statOnHost(joinPath(directory.path, name)))
      return;
    const names = new Set(fs.readdirSync(directory.path, "latin1"));
    this.listings.set(directory, names);
    if (names.has(text)) return;
    const cause = "the host takes that name for another that is there, as it takes A for a";
    throw new FsError("EEXIST", `${cause}; rename one of them`);
  }

  /** What is made stays private until `setMetadata`. */
  *make(place: Place, metadata: Metadata, contents?: Contents, target?: Buffer): Thread<void> {
    const { path } = place;
    if (isDirectory(metadata)) place.inborn = place.above?.inborn ?? new Map();
    if (target) system.makeLink(target, path, metadata.leadsToDirectory);
    else if (isDirectory(metadata)) fs.mkdirSync(path, 0o700);
    else if (contents) yield* writeFile(fs.openSync(path, "wx", 0o600), contents);
    else system.makeNode(path, typeOf(metadata) | 0o600, metadata.rdev);
  }

  /** In a private directory it can have its own mode from the start. */
  *makeShort(place: Place, metadata: Metadata, contents: Buffer): Thread<boolean> {
    const { path, above } = place;
    if (!above?.inborn) return false;
    const { mode, uid, gid } = metadata;
    const kind = `${mode} ${uid} ${gid}`;
    const isInborn = above.inborn.get(kind);
    if (isInborn !== undefined) {
      yield* this.writeShort(place, metadata, contents, isInborn);
      return true;
    }
    const learn = (made: Stats) =>
      above.inborn!.set(kind, made.mode === mode && made.uid === uid && made.gid === gid);
    yield* this.createShort(path, metadata, contents, false, learn);
    return true;
  }

  /** With `isInborn`, the file is known to get its mode and its owner by being made. */
  writeShort({ path }: Place, metadata: Stamp, contents: Buffer, isInborn: boolean): Thread<void> {
    return this.createShort(path, metadata, contents, isInborn);
  }

  private *createShort(
    path: Buffer,
    metadata: Stamp,
    contents: Buffer,
    isInborn: boolean,
    see?: (made: Stats) => void,
  ): Thread<void> {
    const fd = fs.openSync(path, O_WRONLY | O_CREAT | O_EXCL, metadata.mode & PERMISSIONS);
    try {
      try {
        writeAt(fd, 0, contents);
        see?.(fs.fstatSync(fd));
      } finally {
        fs.closeSync(fd);
      }
      if (isInborn) system.setTimes(path, metadata.atime, metadata.mtime);
      else yield* this.setMetadata({ path }, metadata, []);
    } catch (error) {
      try {
        fs.unlinkSync(path);
      } catch {
        // The failure that matters may have made the filesystem read-only.
      }
      throw error;
    }
  }

  *setMetadata({ path }: Place, metadata: Stamp, xattrs: Xattr[]): Thread<Xattr[]> {
    const { mode, uid, gid, atime, mtime } = metadata;
    // Its own mode may not let us open it.
    if (this.options.willSync) yield* this.openForSync(path, typeOf(metadata));
    const keptOwner = ifAllowed(() => fs.lchownSync(path, uid, gid) ?? true);
    const lost = xattrs.filter(
      ({ name, value }) => !ifAllowed(() => system.setXattr(path, name, value) ?? true),
    );
    // A setuid program must not come to run as whoever copied it.
    const allowed =
      keptOwner || isDirectory(metadata) ? PERMISSIONS : PERMISSIONS & ~(SETUID | SETGID);
    if (typeOf(metadata) !== TYPE.symlink) fs.chmodSync(path, modeWithout(lost, mode) & allowed);
    system.setTimes(path, atime, mtime);
    return lost;
  }

  *link(existing: Place, { path }: Place): Thread<void> {
    fs.linkSync(existing.path, path);
  }

  *rename(from: Place, to: Place): Thread<void> {
    system.rename(from.path, to.path);
  }

  *unlink({ path }: Place): Thread<void> {
    fs.unlinkSync(path);
  }

  *removeDirectory({ path }: Place): Thread<void> {
    fs.rmdirSync(path);
  }

  /**
   * Links and special files cannot be opened, so only syncfs reaches them. A plain FUSE mount never
   * hears of syncfs, so each file and directory gets an fsync too, and `directory` gets the last.
   */
  *sync(directory: Buffer): Thread<void> {
    yield* this.syncBatch();
    try {
      if (this.syncFailure) throw this.syncFailure;
      yield* this.openForSync(directory, TYPE.directory);
      system.syncFilesystem(this.unsynced[0]!.fd);
      yield* this.syncBatch();
      if (this.syncFailure) throw this.syncFailure;
    } finally {
      this.syncFailure = undefined;
    }
  }

  private *openForSync(path: Buffer, type: number): Thread<void> {
    const isDirectory = type === TYPE.directory;
    if (!isDirectory && type !== TYPE.file) return;
    if (this.unsynced.length >= SYNC_BATCH) yield* this.syncBatch();
    this.unsynced.push({ fd: system.openToSync(path), isDirectory });
  }

  /** The kernel reports a lost write only once, so a failure is kept until `sync` throws it. */
  private *syncBatch(): Thread<void> {
    const syncs = this.unsynced.splice(0).map(({ fd, isDirectory }) =>
      promisify(fs.fsync)(fd)
        // Some network filesystems have no fsync for directories, whose changes they send at once.
        .catch(isDirectory ? ignoring("EINVAL", "ENOTSUP", "EISDIR") : undefined)
        .finally(() => fs.closeSync(fd))
        .catch((error) => {
          this.syncFailure ??= error;
        }),
    );
    yield* awaiting(Promise.all(syncs));
  }
}

function writeAt(fd: number, position: number, bytes: Buffer): void {
  for (let done = 0; done < bytes.length; )
    done += fs.writeSync(fd, bytes, done, bytes.length - done, position + done);
}

function* writeFile(fd: number, contents: Contents): Thread<void> {
  try {
    let end = 0;
    const size = yield* contents((position, bytes) => {
      if (position > end) system.makeSparse(fd);
      end = position + bytes.length;
      return withoutWaiting(() => writeAt(fd, position, bytes));
    });
    if (size > end) system.makeSparse(fd);
    if (size !== end) fs.ftruncateSync(fd, size);
  } finally {
    fs.closeSync(fd);
  }
}
