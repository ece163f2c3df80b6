/**
 * Operations on the names in one directory. Each is one transaction.
 *
 * Every inode that these return comes with a reference, which the caller owes a `release`.
 */
import {
  DOT,
  DOT_DOT,
  type Entry,
  isOrdinaryName,
  KEY,
  NAME_MAX,
} from "../format/directory-node.js";
import {
  hasKnownType,
  type Inode,
  isDirectory,
  LINK_MAX,
  SETGID,
  TARGET_MAX,
  TYPE,
  typeOf,
} from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import { damaged, FsError } from "../os/errors.js";
import type { Place } from "./directory.js";
import type { NewInode } from "./inode-table.js";
import type { Parts } from "./parts.js";
import { STEP_BLOCKS } from "./store.js";

export interface NewFile extends NewInode {
  /** For a symbolic link. */
  target?: Buffer;
}

export class Names {
  constructor(private readonly parts: Parts) {}

  async lookup(parent: number, name: Buffer): Promise<Inode | undefined> {
    const { inodes } = this.parts;
    const entry = await inodes.read(parent, async (directory) => {
      const { entry } = await this.locate(directory, name);
      if (entry) inodes.retain(entry.target);
      return entry;
    });
    try {
      return entry && this.matching(entry, await inodes.load(entry.target));
    } catch (error) {
      inodes.release(entry!.target);
      throw error;
    }
  }

  /**
   * Visits entries from `position` on, `.` and `..` first, until `visit` returns false. An entry's
   * key plus one is the position after it. `visit` runs under the lock, so it may `retain`.
   */
  list(parent: number, position: number, visit: (entry: Entry) => boolean): Promise<Inode> {
    return this.parts.inodes.read(parent, async (directory) => {
      if (!isDirectory(directory)) throw new FsError("ENOTDIR");
      if (directory.links === 0) return directory;
      await this.parts.directories.scan(directory, position, KEY.end, (entry) => {
        const { key, name } = entry;
        if (
          key > KEY.dotDot ? !isOrdinaryName(name) : !name.equals(key === KEY.dot ? DOT : DOT_DOT)
        ) {
          throw damaged(`directory ${parent} holds an impossible name`);
        }
        return visit(entry);
      });
      return directory;
    });
  }

  /** Every entry but `.` and `..`. */
  async entries(parent: number): Promise<Entry[]> {
    const entries: Entry[] = [];
    await this.list(parent, KEY.dotDot + 1, (entry) => entries.push(entry) > 0);
    return entries;
  }

  /** Makes a file of any type. */
  async create(parent: number, name: Buffer, spec: NewFile): Promise<Inode> {
    const { inodes, orphans, store } = this.parts;
    if (!hasKnownType(spec)) throw new FsError("EINVAL");
    if (typeOf(spec) === TYPE.symlink && !spec.target?.length) throw new FsError("ENOENT");
    if (spec.target && spec.target.length > TARGET_MAX) throw new FsError("ENAMETOOLONG");
    return store.transaction(STEP_BLOCKS, () =>
      inodes.edit(parent, async (directory) => {
        const key = await this.vacancy(directory, name);
        const inode = await inodes.allocate(inherit(spec, directory));
        try {
          await this.fill(inode, parent, spec.target);
          await this.enter(directory, key, name, inode);
        } catch (error) {
          while (!(await orphans.destroyStep(inode)));
          throw error;
        }
        inodes.retain(inode.number);
        return inode;
      }),
    );
  }

  /** Makes a file that has no name yet, as O_TMPFILE does. */
  createUnnamed(parent: number, spec: NewInode): Promise<Inode> {
    const { inodes, store } = this.parts;
    return store.transaction(STEP_BLOCKS, async () => {
      const { number } = await inodes.allocate(inherit(spec, await inodes.load(parent)));
      return inodes.edit(number, async (inode) => {
        await this.orphan(inode);
        inodes.retain(number);
        return inode;
      });
    });
  }

  async link(number: number, parent: number, name: Buffer): Promise<Inode> {
    const { inodes, orphans, store } = this.parts;
    const isRefused = isDirectory(await inodes.load(number));
    return store.transaction(STEP_BLOCKS, () =>
      inodes.edit(parent, async (directory) => {
        const key = await this.vacancy(directory, name);
        if (isRefused) throw new FsError("EPERM");
        return inodes.edit(number, async (inode) => {
          if (inode.links >= LINK_MAX) throw new FsError("EMLINK");
          await this.enter(directory, key, name, inode);
          if (inode.links++ === 0) {
            inodes.markUnlinked(number, false);
            await orphans.remove(inode);
          }
          inode.ctime = directory.ctime;
          inodes.retain(number);
          return inode;
        });
      }),
    );
  }

  /** unlink(2) for "file", rmdir(2) for "directory". */
  async remove(parent: number, name: Buffer, kind: "file" | "directory"): Promise<void> {
    const { inodes, directories, orphans, store } = this.parts;
    const isSettled = await store.transaction(STEP_BLOCKS, () =>
      inodes.edit(parent, async (directory) => {
        const { entry } = await this.locate(directory, name);
        if (!entry) throw new FsError("ENOENT");
        if (entry.key <= KEY.dotDot) {
          throw new FsError(
            kind === "file" ? "EISDIR" : entry.key === KEY.dot ? "EINVAL" : "ENOTEMPTY",
          );
        }
        await inodes.edit(entry.target, async (inode) => {
          checkRemovable(this.matching(entry, inode), kind);
          await directories.remove(directory, entry.key);
          await this.dropName(directory, inode);
        });
        return this.shrinkIfEmpty(directory);
      }),
    );
    if (!isSettled) await orphans.trim(parent);
  }

  /** Where a name is, or would go, in a locked directory. Nothing is in a removed one. */
  async locate(directory: Inode, name: Buffer): Promise<Place> {
    if (!isDirectory(directory)) throw new FsError("ENOTDIR");
    if (name.length > NAME_MAX) throw new FsError("ENAMETOOLONG");
    if (directory.links === 0) throw new FsError("ENOENT");
    const place = await this.parts.directories.locate(directory, name);
    const target = place.key > KEY.dotDot ? place.entry?.target : undefined;
    if (target === directory.number || target === ROOT_INODE) {
      throw damaged(`directory ${directory.number} holds itself or the root`);
    }
    return place;
  }

  /** Checks an inode against the entry that led to it. */
  matching(entry: Entry, inode: Inode): Inode {
    if (typeOf(inode) === entry.type) return inode;
    throw damaged(`inode ${inode.number} is not of the type that its directory says`);
  }

  /** Accounts for an entry that has left a directory. The caller is editing both inodes. */
  async dropName(directory: Inode, inode: Inode): Promise<void> {
    if (isDirectory(inode)) directory.links = Math.max(2, directory.links - 1);
    inode.links = isDirectory(inode) ? 0 : Math.max(0, inode.links - 1);
    inode.ctime = this.touch(directory);
    if (inode.links === 0) await this.orphan(inode);
  }

  /** Starts to give back an empty directory's blocks. Returns false if `trim` must go on. */
  async shrinkIfEmpty(directory: Inode): Promise<boolean> {
    if (directory.entryCount > 0 || directory.blocks === 0) return true;
    await this.parts.directories.collapse(directory);
    return this.parts.orphans.trimStep(directory);
  }

  touch(directory: Inode): Inode["mtime"] {
    directory.mtime = directory.ctime = this.parts.store.environment.now();
    return directory.mtime;
  }

  private async orphan(inode: Inode): Promise<void> {
    inode.links = 0;
    await this.parts.orphans.add(inode);
    this.parts.inodes.markUnlinked(inode.number, true);
  }

  private async vacancy(directory: Inode, name: Buffer): Promise<number> {
    const { entry, key } = await this.locate(directory, name);
    if (entry) throw new FsError("EEXIST");
    if (!isOrdinaryName(name)) throw new FsError("EINVAL");
    return key;
  }

  /** Adds an entry at the key that `locate` gave. The caller counts the link. */
  async enter(directory: Inode, key: number, name: Buffer, inode: Inode): Promise<void> {
    await this.parts.directories.insert(directory, {
      key,
      name,
      target: inode.number,
      type: typeOf(inode),
    });
    if (isDirectory(inode)) directory.links++;
    this.touch(directory);
  }

  private async fill(inode: Inode, parent: number, target: Buffer | undefined): Promise<void> {
    const { contents, directories, inodes } = this.parts;
    if (isDirectory(inode)) {
      inode.links = 2;
      await directories.initialise(inode, parent);
    } else if (target) {
      while (inode.size < target.length) {
        await contents.write(inode, inode.size, target.subarray(inode.size), TARGET_MAX);
      }
    } else return;
    await inodes.save(inode);
  }
}

/** A setgid directory gives its group to what is made in it, and the bit to directories. */
function inherit(spec: NewInode, directory: Inode): NewInode {
  if (!(directory.mode & SETGID)) return spec;
  return { ...spec, gid: directory.gid, mode: spec.mode | (isDirectory(spec) ? SETGID : 0) };
}

export function checkRemovable(inode: Inode, kind: "file" | "directory"): void {
  if (isDirectory(inode) !== (kind === "directory")) {
    throw new FsError(kind === "file" ? "EISDIR" : "ENOTDIR");
  }
  if (isDirectory(inode) && inode.entryCount > 0) throw new FsError("ENOTEMPTY");
}
