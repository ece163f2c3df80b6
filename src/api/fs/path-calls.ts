/**
 * The calls of `node:fs` that take paths. Each checks its arguments and returns the thread that
 * does the work; `families.ts` makes the synchronous and promise forms from that.
 */

import type { Changes } from "../../core/file.js";
import { usageOf } from "../../core/space.js";
import type { Volume } from "../../core/volume.js";
import { errnoOf, FsError } from "../../device/errors.js";
import { isDirectory, PERMISSIONS, TYPE } from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import { checkWritable, OpenFile, ourselves } from "../open-file.js";
import { OPEN_FLAGS } from "../open-flags.js";
import type { Call } from "../session.js";
import { dataRangesOf } from "../tree.js";
import { realPathOf, type Walk } from "../walk.js";
import * as argument from "./arguments.js";
import type { Platform } from "./platform.js";
import { statsOf, widened } from "./stats.js";

const FUSE_SUPER_MAGIC = 0x65735546;
const COPY_BYTES = 1024 * 1024;
const { O_RDONLY, O_WRONLY, O_CREAT, O_EXCL } = OPEN_FLAGS;
/** The modes of `access` and of `copyFile`, which are the same on every system. */
export const MODES = {
  F_OK: 0,
  X_OK: 1,
  W_OK: 2,
  R_OK: 4,
  COPYFILE_EXCL: 1,
  COPYFILE_FICLONE: 2,
  COPYFILE_FICLONE_FORCE: 4,
};

export function onPath<T, A extends unknown[]>(
  name: string,
  path: Buffer,
  thread: (walk: Walk, path: Buffer, ...rest: A) => Thread<T>,
  ...rest: A
): Call<T> {
  return { name, path, shortcut: undefined, run: (walk) => thread(walk, path, ...rest) };
}

function* change(walk: Walk, path: Buffer, follow: boolean, changes: Changes): Thread<void> {
  const found = yield* walk.findExisting(path, { follow });
  yield* walk.volume.files.change(found.inode.number, changes);
  yield* walk.announce("change", found, found.inode.number);
}

function* stat(
  walk: Walk,
  path: Buffer,
  platform: Platform,
  follow: boolean,
  options?: argument.Options,
) {
  try {
    return statsOf(platform, walk.volume, yield* walk.resolve(path, { follow }), options?.bigint);
  } catch (error) {
    const isAbsent = errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR";
    if (isAbsent && options?.throwIfNoEntry === false) return undefined;
    throw error;
  }
}

function* statfs(walk: Walk, path: Buffer, options?: argument.Options) {
  yield* walk.resolve(path, { follow: true });
  const usage = yield* usageOf(walk.volume.disk);
  return widened({ type: FUSE_SUPER_MAGIC, ...usage, frsize: usage.bsize }, options?.bigint);
}

function* access(walk: Walk, path: Buffer, mode: number): Thread<void> {
  const inode = yield* walk.resolve(path, { follow: true });
  if (mode & MODES.W_OK) checkWritable(walk.volume, inode);
  if (mode & MODES.X_OK && !isDirectory(inode) && !(inode.mode & 0o111))
    throw new FsError("EACCES");
}

function* readlink(walk: Walk, path: Buffer, { encoding }: argument.Options) {
  const { number } = yield* walk.resolve(path, { follow: false });
  return argument.encoded(yield* walk.volume.files.readLink(number), encoding ?? "utf8");
}

function* realpath(walk: Walk, path: Buffer, { encoding }: argument.Options) {
  return argument.encoded(
    realPathOf(yield* walk.findExisting(path, { follow: true })),
    encoding ?? "utf8",
  );
}

function* link(walk: Walk, path: Buffer, dest: Buffer): Thread<void> {
  yield* walk.link(yield* walk.resolve(path, { follow: false }), dest);
}

function* symlink(walk: Walk, target: Buffer, dest: Buffer): Thread<void> {
  if (target.length === 0) throw new FsError("ENOENT");
  yield* walk.create(dest, { mode: TYPE.symlink | 0o777, target, ...walk.owner });
}

/** Copies the data, and leaves the holes as holes. */
function* copyFile(walk: Walk, path: Buffer, dest: Buffer, mode: number): Thread<void> {
  const { files } = walk.volume;
  const source = yield* OpenFile.open(walk, path, O_RDONLY, 0);
  let target: OpenFile | undefined;
  try {
    const inode = yield* source.inode();
    if (isDirectory(inode)) throw new FsError("EISDIR");
    if (mode & MODES.COPYFILE_FICLONE_FORCE) throw new FsError("ENOTSUP");
    const flags = O_WRONLY | O_CREAT | (mode & MODES.COPYFILE_EXCL ? O_EXCL : 0);
    target = yield* OpenFile.open(walk, dest, flags, 0o600);
    if (target.number === source.number) return;
    const chunk = Buffer.allocUnsafe(Math.min(inode.size, COPY_BYTES));
    yield* files.change(target.number, { size: 0, mode: inode.mode & PERMISSIONS });
    for (const [start, end] of yield* dataRangesOf(walk.volume, source.number)) {
      for (let at = start; at < end; at += COPY_BYTES) {
        const count = yield* source.read(chunk.subarray(0, end - at), at);
        yield* files.writeAll(target.number, at, chunk.subarray(0, count));
      }
    }
    yield* target.change(walk, { size: inode.size });
  } finally {
    source.close();
    target?.close();
  }
}

const { toMode, toOwner, toTimes, toOptions } = argument;
type Any = argument.Options | undefined;

export function pathCalls(platform: Platform, volume: Volume) {
  const toPath = (path: unknown, name?: string) => argument.toPath(platform, path, name);
  function onTwo(
    name: string,
    from: unknown,
    to: unknown,
    thread: (walk: Walk, path: Buffer, dest: Buffer) => Thread<unknown>,
  ): Call {
    const [path, dest] = [toPath(from), toPath(to, "dest")];
    return { name, path, dest, run: (walk) => thread(walk, path, dest) };
  }
  function statCall(name: string, path: unknown, follow: boolean, options: Any) {
    const call = onPath(name, toPath(path), stat, platform, follow, options);
    call.shortcut = (inode) => statsOf(platform, volume, inode, options?.bigint);
    return call;
  }

  return {
    access: (path: unknown, mode?: unknown) =>
      onPath("access", toPath(path), access, argument.toThreeBits(mode)),
    stat: (path: unknown, options?: Any) => statCall("stat", path, true, options),
    lstat: (path: unknown, options?: Any) => statCall("lstat", path, false, options),
    statfs: (path: unknown, options?: Any) => onPath("statfs", toPath(path), statfs, options),
    readlink(path: unknown, given?: unknown) {
      const options = toOptions(given);
      return onPath("readlink", toPath(path), readlink, options);
    },
    realpath: (path: unknown, options?: unknown) =>
      onPath("realpath", toPath(path), realpath, toOptions(options)),
    truncate: (path: unknown, length?: unknown) =>
      onPath("open", toPath(path), change, true, {
        size: argument.toLength(length),
        by: ourselves(volume),
      }),
    chmod: (path: unknown, mode: unknown) =>
      onPath("chmod", toPath(path), change, true, { mode: toMode(mode) }),
    chown: (path: unknown, uid: unknown, gid: unknown) =>
      onPath("chown", toPath(path), change, true, ownerChange(volume, uid, gid)),
    lchown: (path: unknown, uid: unknown, gid: unknown) =>
      onPath("lchown", toPath(path), change, false, ownerChange(volume, uid, gid)),
    utimes: (path: unknown, atime: unknown, mtime: unknown) =>
      onPath("utime", toPath(path), change, true, toTimes(atime, mtime)),
    lutimes: (path: unknown, atime: unknown, mtime: unknown) =>
      onPath("lutime", toPath(path), change, false, toTimes(atime, mtime)),
    unlink: (path: unknown) =>
      onPath("unlink", toPath(path), (walk, at) => walk.remove(at, "file")),
    rename: (from: unknown, to: unknown) =>
      onTwo("rename", from, to, (walk, path, dest) => walk.rename(path, dest)),
    link: (from: unknown, to: unknown) => onTwo("link", from, to, link),
    symlink(target: unknown, path: unknown, type?: unknown) {
      const call = onTwo("symlink", target, path, symlink);
      if (typeof type !== "string" || ["dir", "file", "junction"].includes(type)) return call;
      throw argument.codedError("ERR_FS_INVALID_SYMLINK_TYPE", `"${type}" is no type of link`);
    },
    copyFile(from: unknown, to: unknown, mode?: unknown) {
      const call = onTwo("copyfile", from, to, (walk, path, dest) =>
        copyFile(walk, path, dest, bits),
      );
      const bits = argument.toThreeBits(mode);
      return call;
    },
  };
}

/** A change of owner takes setuid away, whoever makes it. */
export function ownerChange(volume: Volume, uid: unknown, gid: unknown): Changes {
  return { ...toOwner(uid, gid), by: ourselves(volume) ?? { isIn: () => true } };
}
