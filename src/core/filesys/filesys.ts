/**
 * Operations on the names in one directory: Pintos's `filesys.c`. Each is one transaction.
 *
 * Every inode that these return comes with a reference, which the caller owes a `release`.
 */

import { damaged, FsError } from "../../device/errors.js";
import {
  DOT,
  DOT_DOT,
  type Entry,
  isOrdinaryName,
  KEY,
  NAME_MAX,
} from "../../format/directory-node.js";
import {
  ATTRIBUTE,
  GROUP_EXECUTE,
  hasKnownType,
  type Inode,
  isDirectory,
  LINK_MAX,
  type NewInode,
  SETGID,
  TARGET_MAX,
  TYPE,
  typeOf,
} from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { isFrozen } from "../../format/snapshots.js";
import type { Thread } from "../../threads/thread.js";
import type { Directories, Place } from "../directory.js";
import type { Disk } from "../disk.js";
import type { UnprivilegedUser } from "../file.js";
import type { InodeData } from "../inode/data.js";
import type { Orphans } from "../inode/orphans.js";
import { checkUnprotected, type InodeTable } from "../inode/table.js";
import type { Xattrs } from "../inode/xattrs.js";
import { STEP_BLOCKS } from "../step.js";

export interface NewFile extends NewInode {
  /** For a symbolic link. */
  target?: Buffer;
  /** For a regular file: at most `mostContents` bytes, which it has from the start. */
  contents?: Buffer;
  /** In place of the present. */
  times?: Pick<Inode, "atime" | "mtime">;
  /** Rights to withhold, unless the directory has a default access list, which then decides. */
  umask?: number;
  /** Takes no list from the directory, as where access lists are turned off. */
  ignoresAcl?: boolean;
  /** Who makes it. They cannot make a setgid program for a group that they are not in. */
  by?: UnprivilegedUser;
}

/** With the step's own blocks, they fit in the smallest log. */
const MOST_CONTENT_BLOCKS = 16;

type Kind = "file" | "directory";

export class Filesys {
  constructor(
    private readonly disk: Disk,
    private readonly inodes: InodeTable,
    private readonly directories: Directories,
    private readonly data: InodeData,
    private readonly xattrs: Xattrs,
    private readonly orphans: Orphans,
  ) {}

  get mostContents(): number {
    return MOST_CONTENT_BLOCKS * this.disk.shape.blockSize;
  }

  *lookup(parent: number, name: Buffer): Thread<Inode | undefined> {
    const { inodes } = this;
    const directory = inodes.tryLock(parent, true) ?? (yield* inodes.lockShared(parent));
    let entry: Entry | undefined;
    try {
      ({ entry } = this.tryLocate(directory, name) ?? (yield* this.locate(directory, name)));
      if (!entry) return undefined;
      const inode = inodes.tryLoad(entry.target);
      if (inode) matching(entry, inode);
      inodes.retain(entry.target);
      if (inode) return inode;
    } finally {
      inodes.unlockShared(directory);
    }
    return yield* this.inodeOf(entry);
  }

  /** Like `lookup`, but with no reference. It returns nothing if it would have to wait. */
  tryPeek(parent: number, name: Buffer): Inode | undefined {
    const { inodes } = this;
    const directory = inodes.isLocked(parent) ? undefined : inodes.tryLoad(parent);
    const entry = directory && this.tryLocate(directory, name)?.entry;
    const inode = entry && inodes.tryLoad(entry.target);
    return inode && matching(entry!, inode);
  }

  /** The inode behind an entry that the caller has retained. If this fails, it is released. */
  *inodeOf(entry: Entry): Thread<Inode> {
    try {
      return matching(entry, yield* this.inodes.load(entry.target));
    } catch (error) {
      this.inodes.release(entry.target);
      throw error;
    }
  }

  /**
   * Visits entries from `position` on, `.` and `..` first, until `visit` returns false. An entry's
   * key plus one is the position after it. `visit` runs under the lock, so it may `retain`.
   */
  *list(parent: number, position: number, visit: (entry: Entry) => boolean): Thread<Inode> {
    const directory = yield* this.inodes.lockShared(parent);
    try {
      if (!isDirectory(directory)) throw new FsError("ENOTDIR");
      if (directory.links === 0) return directory;
      yield* this.directories.scan(directory, position, KEY.end, (entry) => {
        const { key, name } = entry;
        const isRight =
          key > KEY.dotDot ? isOrdinaryName(name) : name.equals(key === KEY.dot ? DOT : DOT_DOT);
        if (!isRight) throw damaged(`directory ${parent} holds an impossible name`);
        return visit(entry);
      });
      return directory;
    } finally {
      this.inodes.unlockShared(directory);
    }
  }

  /** Every entry but `.` and `..`, or what `keep` makes of each. */
  *entries<T = Entry>(parent: number, keep = (entry: Entry) => entry as T): Thread<T[]> {
    const entries: T[] = [];
    yield* this.list(parent, KEY.dotDot + 1, (entry) => entries.push(keep(entry)) > 0);
    return entries;
  }

  /** Makes a file of any type. One with no name is what O_TMPFILE makes. */
  *create(parent: number, name: Buffer | undefined, spec: NewFile): Thread<Inode> {
    if (!hasKnownType(spec)) throw new FsError("EINVAL");
    if (typeOf(spec) === TYPE.symlink && !spec.target?.length) throw new FsError("ENOENT");
    if (spec.target && spec.target.length > TARGET_MAX) throw new FsError("ENAMETOOLONG");
    // Each block of contents may lie in another group, and so change another free map.
    const blocks =
      STEP_BLOCKS + 2 * Math.floor((spec.contents?.length ?? 0) / this.disk.shape.blockSize);
    return yield* this.inodes.step(parent, blocks, (directory) =>
      this.createIn(directory, name, spec),
    );
  }

  private *createIn(directory: Inode, name: Buffer | undefined, spec: NewFile): Thread<Inode> {
    const key = name ? yield* this.vacancy(directory, name) : 0;
    checkUnprotected(directory, true);
    const inherited =
      directory.xattrBytes > 0 && !spec.ignoresAcl
        ? yield* this.xattrs.inheritance(directory, spec.mode)
        : undefined;
    const { uid, rdev, times, umask = 0 } = spec;
    const contents = spec.target ?? spec.contents;
    // A setgid directory gives its group to what is made in it, and the bit to directories.
    const setgid = directory.mode & SETGID;
    let mode = inherited?.mode ?? spec.mode & ~umask;
    if (isDirectory(spec)) mode |= setgid;
    else if (setgid & mode && spec.mode & GROUP_EXECUTE && spec.by?.isIn(directory.gid) === false)
      mode &= ~SETGID;
    const inode = yield* this.inodes.allocate({
      mode,
      uid,
      gid: setgid ? directory.gid : spec.gid,
      rdev,
    });
    try {
      inode.attributes = directory.attributes & (ATTRIBUTE.noDump | ATTRIBUTE.noAccessTime);
      if (inherited) yield* this.xattrs.save(inode, inherited.list);
      if (isDirectory(inode)) {
        inode.links = 2;
        yield* this.directories.initialise(inode, directory.number);
      }
      // The blocks lie as if the file had been made first and then written.
      if (name && spec.contents && spec.contents.length > this.disk.shape.bodySize)
        yield* this.directories.leafWithRoom(directory, key, name);
      while (contents && inode.size < contents.length) {
        const rest = inode.size > 0 ? contents.subarray(inode.size) : contents;
        yield* this.data.write(inode, inode.size, rest, MOST_CONTENT_BLOCKS);
      }
      inode.atime = times?.atime ?? inode.atime;
      inode.mtime = times?.mtime ?? inode.mtime;
      if (name) yield* this.enter(directory, key, name, inode);
      else yield* this.orphan(inode);
      if (!this.inodes.trySave(inode)) yield* this.inodes.save(inode);
    } catch (error) {
      while (!(yield* this.orphans.destroyStep(inode)));
      throw error;
    }
    this.inodes.retain(inode.number);
    return inode;
  }

  *link(number: number, parent: number, name: Buffer): Thread<Inode> {
    if (isFrozen(number) && !isFrozen(parent)) throw new FsError("EXDEV");
    const isRefused = isDirectory(yield* this.inodes.load(number));
    return yield* this.inodes.step(parent, STEP_BLOCKS, (directory) =>
      this.linkIn(directory, name, number, isRefused),
    );
  }

  private *linkIn(directory: Inode, name: Buffer, number: number, isRefused: boolean) {
    const key = yield* this.vacancy(directory, name);
    if (isRefused) throw new FsError("EPERM");
    checkUnprotected(directory, true);
    const inode = yield* this.inodes.lock(number);
    try {
      checkUnprotected(inode);
      if (inode.links >= LINK_MAX) throw new FsError("EMLINK");
      yield* this.enter(directory, key, name, inode);
      if (inode.links++ === 0) {
        this.inodes.unlinked.delete(number);
        yield* this.orphans.remove(inode);
      }
      inode.ctime = directory.ctime;
      this.inodes.retain(number);
      return inode;
    } finally {
      yield* this.inodes.unlock(inode);
    }
  }

  /** unlink(2) for "file", rmdir(2) for "directory". */
  *remove(parent: number, name: Buffer, kind: Kind): Thread<void> {
    const step = (directory: Inode) => this.removeFrom(directory, name, kind);
    const isSettled = yield* this.inodes.step(parent, STEP_BLOCKS, step, true);
    if (!isSettled) yield* this.orphans.trim(parent);
  }

  private *removeFrom(directory: Inode, name: Buffer, kind: Kind): Thread<boolean> {
    const { inodes } = this;
    const { entry } = this.tryLocate(directory, name) ?? (yield* this.locate(directory, name));
    if (!entry) throw new FsError("ENOENT");
    if (entry.key <= KEY.dotDot) {
      throw new FsError(
        kind === "file" ? "EISDIR" : entry.key === KEY.dot ? "EINVAL" : "ENOTEMPTY",
      );
    }
    checkUnprotected(directory);
    const inode = inodes.tryLock(entry.target) ?? (yield* inodes.lock(entry.target));
    try {
      checkRemovable(matching(entry, inode), kind);
      yield* this.directories.remove(directory, entry.key);
      yield* this.dropName(directory, inode);
    } finally {
      if (!inodes.tryUnlock(inode)) yield* inodes.unlock(inode);
    }
    return directory.entryCount > 0 || (yield* this.shrinkIfEmpty(directory));
  }

  /** Where a name is, or would go, in a locked directory. Nothing is in a removed one. */
  *locate(directory: Inode, name: Buffer): Thread<Place> {
    checkSearchable(directory, name);
    return this.checked(directory, name, yield* this.directories.lookup(directory, name));
  }

  private tryLocate(directory: Inode, name: Buffer): Place | undefined {
    checkSearchable(directory, name);
    const place = this.directories.tryLookup(directory, name);
    return place && this.checked(directory, name, place);
  }

  private checked(directory: Inode, name: Buffer, place: Place): Place {
    if (directory.number === ROOT_INODE) place.entry ??= this.directories.unlisted(name, place.key);
    const target = place.key > KEY.dotDot ? place.entry?.target : undefined;
    if (target === directory.number || target === ROOT_INODE) {
      throw damaged(`directory ${directory.number} holds itself or the root`);
    }
    return place;
  }

  /** Adds an entry at the key that `locate` gave. The caller counts the link. */
  *enter(directory: Inode, key: number, name: Buffer, inode: Inode): Thread<void> {
    yield* this.directories.add(directory, {
      key,
      target: inode.number,
      type: typeOf(inode),
      name,
    });
    if (isDirectory(inode)) directory.links++;
    this.touch(directory);
  }

  /** Accounts for an entry that has left a directory. The caller has locked both inodes. */
  *dropName(directory: Inode, inode: Inode): Thread<void> {
    if (isDirectory(inode)) directory.links = Math.max(2, directory.links - 1);
    inode.ctime = this.touch(directory);
    if (isDirectory(inode)) yield* this.orphan(inode);
    else if (inode.links > 1) inode.links--;
    else if (this.inodes.canBeFreed(inode)) yield* this.inodes.free(inode);
    else yield* this.orphan(inode);
  }

  /** Starts to give back an empty directory's blocks. Returns false if `trim` must go on. */
  *shrinkIfEmpty(directory: Inode): Thread<boolean> {
    if (directory.entryCount > 0 || directory.blocks === 0) return true;
    yield* this.directories.collapse(directory);
    return yield* this.orphans.trimStep(directory);
  }

  touch(directory: Inode): Inode["mtime"] {
    directory.mtime = directory.ctime = this.disk.environment.now();
    return directory.mtime;
  }

  private *orphan(inode: Inode): Thread<void> {
    inode.links = 0;
    yield* this.orphans.add(inode);
    this.inodes.unlinked.add(inode.number);
  }

  private *vacancy(directory: Inode, name: Buffer): Thread<number> {
    const { entry, key } = this.tryLocate(directory, name) ?? (yield* this.locate(directory, name));
    if (entry) throw new FsError("EEXIST");
    if (!isOrdinaryName(name)) throw new FsError("EINVAL");
    return key;
  }
}

function checkSearchable(directory: Inode, name: Buffer): void {
  if (!isDirectory(directory)) throw new FsError("ENOTDIR");
  if (name.length > NAME_MAX) throw new FsError("ENAMETOOLONG");
  if (directory.links === 0) throw new FsError("ENOENT");
}

/** Checks an inode against the entry that led to it. */
export function matching(entry: Entry, inode: Inode): Inode {
  if (typeOf(inode) === entry.type) return inode;
  throw damaged(`inode ${inode.number} is not of the type that its directory says`);
}

export function checkRemovable(inode: Inode, kind: Kind): void {
  checkUnprotected(inode);
  if (isDirectory(inode) !== (kind === "directory")) {
    throw new FsError(kind === "file" ? "EISDIR" : "ENOTDIR");
  }
  if (isDirectory(inode) && inode.entryCount > 0) throw new FsError("ENOTEMPTY");
}
