/**
 * The operations that the fuse-native package calls, by path, on the same core.
 *
 * The package hands over names as UTF-8 text, with U+FFFD for any other byte. Such names would
 * collapse into one another, so they are refused. It does not say who is calling, so all that is
 * made belongs to the mount's owner, the only user who is let in.
 */

import { constants as fs } from "node:fs";
import { ourselves } from "../../api/open-file.js";
import type { Walk } from "../../api/walk.js";
import type { Changes } from "../../core/file.js";
import type { NewFile } from "../../core/filesys/filesys.js";
import { usageOf } from "../../core/space.js";
import type { Volume } from "../../core/volume.js";
import { FsError, ignoring } from "../../device/errors.js";
import type { Time } from "../../encoding/time.js";
import { timeInMs } from "../../encoding/time.js";
import { isAclName } from "../../format/acl.js";
import { NAME_MAX } from "../../format/directory-node.js";
import { PERMISSIONS, TYPE, typeOf } from "../../format/inode.js";
import { MAX_BLOCKS, ROOT_INODE } from "../../format/layout.js";
import { isFrozen, SNAPSHOT_SPAN } from "../../format/snapshots.js";
import { currentOwner } from "../../host/environment.js";
import type { Thread } from "../../threads/thread.js";
import { questionIn } from "../control.js";
import type { Answer } from "../driver.js";
import type { IncomingWrites } from "../incoming-writes.js";
import { InodeNumbers } from "../inode-numbers.js";
import type { MountOptions } from "../options.js";
import type { Owners } from "../owners.js";

const UNCHANGED_ID = 2 ** 32 - 1;

function bytesOf(text: string): Buffer {
  if (text.includes("\ufffd")) throw new FsError("EILSEQ");
  return Buffer.from(text);
}

/** The kernel would not enforce an access control list here, so it is not offered one. */
function xattrName(text: string): Buffer {
  if (isAclName(Buffer.from(text))) throw new FsError("ENOTSUP");
  return bytesOf(text);
}

// The package would show a time before 1970 as one in the far future.
const milliseconds = (time: Time) => Math.max(0, Math.floor(timeInMs(time)));
const inodeAt = (walk: Walk, path: string) => walk.resolve(bytesOf(path), { follow: false });

/** A handle has 32 bits. That of a snapshot's file names only the snapshot. */
const handleOf = (number: number) =>
  isFrozen(number) ? MAX_BLOCKS + Math.floor(number / SNAPSHOT_SPAN) : number;

function* frozenBehind(walk: Walk, path: string, handle: number): Thread<number> {
  try {
    const { number } = yield* inodeAt(walk, path);
    if (handleOf(number) === handle) return number;
  } catch (error) {
    ignoring("ENOENT", "ENOTDIR")(error);
  }
  throw new FsError("ESTALE");
}

/**
 * Each takes a walk and the package's arguments, and returns what follows the error in its
 * callback.
 */
export function nativeOperations(
  volume: Volume,
  answer: Answer,
  writes: IncomingWrites,
  owners: Owners,
  options: MountOptions,
) {
  const { files, filesys, xattrs } = volume;
  const numbers = new InodeNumbers(volume.disk.layout);
  const us = {
    uid: owners.storedUid(currentOwner().uid),
    gid: owners.storedGid(currentOwner().gid),
    by: ourselves(volume),
    ignoresAcl: true,
  };
  // umask= hides setuid and setgid from the kernel, which then does not take them away.
  const writer = () =>
    options.directIo || options.umask !== undefined ? ourselves(volume) : undefined;
  function* change(walk: Walk, path: string, changes: Changes): Thread<void> {
    yield* files.change((yield* inodeAt(walk, path)).number, changes);
  }
  function* make(walk: Walk, path: string, spec: Omit<NewFile, "uid" | "gid">): Thread<void> {
    yield* walk.create(bytesOf(path), { ...spec, ...us });
  }

  return {
    *getattr(walk: Walk, path: string) {
      const inode = yield* inodeAt(walk, path);
      const attributes = {
        ...inode,
        ino: numbers.shownShort(inode.number),
        nlink: inode.links,
        mode: owners.shownMode(inode),
        uid: owners.shownUid(inode.uid),
        gid: owners.shownGid(inode.gid),
        // tar takes a file with no blocks for one hole, though the kernel may hold data of it.
        blocks: volume.sectorsOf(inode) || Number(typeOf(inode) === TYPE.file && inode.size > 0),
        atime: milliseconds(inode.atime),
        mtime: milliseconds(inode.mtime),
        ctime: milliseconds(inode.ctime),
      };
      return [attributes];
    },
    *readdir(walk: Walk, path: string) {
      const listed: string[] = [];
      const kinds: object[] = [];
      const directory = yield* filesys.list(
        (yield* inodeAt(walk, path)).number,
        0,
        ({ name, target, type }) => {
          kinds.push({ ino: numbers.shownShort(target), mode: type });
          return listed.push(name.toString()) > 0;
        },
      );
      files.noteAccess(directory);
      return [listed, kinds];
    },
    *readlink(walk: Walk, path: string) {
      const target = yield* files.readLink((yield* inodeAt(walk, path)).number);
      return [bytesOf(target.toString()).toString()];
    },
    // libfuse hides an open file that is unlinked, by renaming it, so its number stays good.
    *open(walk: Walk, path: string, flags: number) {
      const { number } = yield* inodeAt(walk, path);
      if (isFrozen(number) && flags & (fs.O_WRONLY | fs.O_RDWR)) throw new FsError("EROFS");
      return [handleOf(number)];
    },
    *create(walk: Walk, path: string, mode: number) {
      return [
        (yield* walk.create(bytesOf(path), { mode: TYPE.file | (mode & PERMISSIONS), ...us }))
          .number,
      ];
    },
    *read(walk: Walk, path: string, handle: number, buffer: Buffer, _: number, position: number) {
      const number = handle < MAX_BLOCKS ? handle : yield* frozenBehind(walk, path, handle);
      return [yield* files.read(number, position, buffer)];
    },
    *write(_: Walk, __: string, number: number, buffer: Buffer, ___: number, position: number) {
      const writing = files.write(number, position, buffer, { by: writer() });
      const { count } = yield* writes.track(position, buffer.length, writing);
      // With direct_io no FSYNC follows a synchronous write, and we are not told which writes are.
      if (options.directIo) yield* volume.sync();
      return [count];
    },
    mknod: (walk: Walk, path: string, mode: number, rdev: number) =>
      make(walk, path, { mode, rdev }),
    mkdir: (walk: Walk, path: string, mode: number) =>
      make(walk, path, { mode: TYPE.directory | (mode & PERMISSIONS) }),
    symlink: (walk: Walk, target: string, path: string) =>
      make(walk, path, { mode: TYPE.symlink | 0o777, target: bytesOf(target) }),
    *link(walk: Walk, from: string, to: string) {
      yield* walk.link(yield* inodeAt(walk, from), bytesOf(to));
    },
    unlink: (walk: Walk, path: string) => walk.remove(bytesOf(path), "file"),
    rmdir: (walk: Walk, path: string) => walk.remove(bytesOf(path), "directory"),
    rename: (walk: Walk, from: string, to: string) => walk.rename(bytesOf(from), bytesOf(to)),
    truncate: (walk: Walk, path: string, size: number) =>
      change(walk, path, { size, by: writer() }),
    chmod: (walk: Walk, path: string, mode: number) => change(walk, path, { mode }),
    chown: (walk: Walk, path: string, uid: number, gid: number) =>
      change(walk, path, {
        uid: uid === UNCHANGED_ID ? undefined : owners.storedUid(uid),
        gid: gid === UNCHANGED_ID ? undefined : owners.storedGid(gid),
      }),
    utimens: (walk: Walk, path: string, atime: Time, mtime: Time) =>
      change(walk, path, { atime, mtime }),
    *setxattr(walk: Walk, path: string, name: string, value: Buffer, _: number, flags: number) {
      yield* xattrs.set((yield* inodeAt(walk, path)).number, xattrName(name), value, flags);
    },
    *removexattr(walk: Walk, path: string, name: string) {
      yield* xattrs.set((yield* inodeAt(walk, path)).number, xattrName(name), undefined);
    },
    *getxattr(walk: Walk, path: string, name: string) {
      const question = path === "/" && questionIn(ROOT_INODE, Buffer.from(name));
      if (question) return [yield* answer(question, process.getuid!(), 0)];
      return [yield* xattrs.get((yield* inodeAt(walk, path)).number, xattrName(name))];
    },
    *listxattr(walk: Walk, path: string) {
      const list = yield* xattrs.list((yield* inodeAt(walk, path)).number);
      const isShown = (name: Buffer) =>
        !isAclName(name) && (currentOwner().uid === 0 || name.indexOf("trusted.") !== 0);
      return [list.map(({ name }) => name).filter(isShown)];
    },
    fsync: () => volume.sync(),
    fsyncdir: () => volume.sync(),
    *statfs() {
      const usage = yield* usageOf(volume.disk);
      return [{ ...usage, frsize: usage.bsize, favail: usage.ffree, namemax: NAME_MAX }];
    },
  };
}
