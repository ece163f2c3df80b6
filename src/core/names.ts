/**
 * Operations on the names in one directory. Each is one transaction.
 *
 * Every inode that these return comes with a reference, which the caller owes a `release`.
 */
import { after, attempt, type Soon } from "../cache/soon.js";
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

  lookup(parent: number, name: Buffer): Soon<Inode | undefined> {
    const { inodes } = this.parts;
    const finding = inodes.read(parent, (directory) =>
      after(this.locate(directory, name), ({ entry }) => {
        if (entry) inodes.retain(entry.target);
        return entry;
      }),
    );
    return after(finding, (entry) => entry && this.inodeOf(entry));
  }

  /** The inode behind an entry that the caller has retained. If this fails, it is released. */
  inodeOf(entry: Entry): Soon<Inode> {
    const { inodes } = this.parts;
    return attempt(
      () => after(inodes.load(entry.target), (inode) => this.matching(entry, inode)),
      (inode) => inode,
      (error) => {
        inodes.release(entry.target);
        throw error;
      },
    );
  }

  /**
   * Visits entries from `position` on, `.` and `..` first, until `visit` returns false. An entry's
   * key plus one is the position after it. `visit` runs under the lock, so it may `retain`.
   */
  list(parent: number, position: number, visit: (entry: Entry) => boolean): Soon<Inode> {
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
  create(parent: number, name: Buffer, spec: NewFile): Soon<Inode> {
    const { inodes, store } = this.parts;
    if (!hasKnownType(spec)) throw new FsError("EINVAL");
    if (typeOf(spec) === TYPE.symlink && !spec.target?.length) throw new FsError("ENOENT");
    if (spec.target && spec.target.length > TARGET_MAX) throw new FsError("ENAMETOOLONG");
    return store.transaction(STEP_BLOCKS, () =>
      inodes.edit(parent, (directory) =>
        after(this.vacancy(directory, name), (key) => this.createAt(directory, key, name, spec)),
      ),
    );
  }

  /** Makes a file that has no name yet, as O_TMPFILE does. */
  createUnnamed(parent: number, spec: NewInode): Soon<Inode> {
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
  remove(parent: number, name: Buffer, kind: "file" | "directory"): Soon<void> {
    const { inodes, orphans, store } = this.parts;
    const removing = store.transaction(STEP_BLOCKS, () =>
      inodes.edit(parent, (directory) => {
        const dropping = after(this.locate(directory, name), ({ entry }) =>
          this.removeEntry(directory, entry, kind),
        );
        return after(dropping, () => this.shrinkIfEmpty(directory));
      }),
    );
    return after(removing, (isSettled) => (isSettled ? undefined : orphans.trim(parent)));
  }

  /** Where a name is, or would go, in a locked directory. Nothing is in a removed one. */
  locate(directory: Inode, name: Buffer): Soon<Place> {
    if (!isDirectory(directory)) throw new FsError("ENOTDIR");
    if (name.length > NAME_MAX) throw new FsError("ENAMETOOLONG");
    if (directory.links === 0) throw new FsError("ENOENT");
    return after(this.parts.directories.locate(directory, name), (place) => {
      const target = place.key > KEY.dotDot ? place.entry?.target : undefined;
      if (target === directory.number || target === ROOT_INODE) {
        throw damaged(`directory ${directory.number} holds itself or the root`);
      }
      return place;
    });
  }

  /** Checks an inode against the entry that led to it. */
  matching(entry: Entry, inode: Inode): Inode {
    if (typeOf(inode) === entry.type) return inode;
    throw damaged(`inode ${inode.number} is not of the type that its directory says`);
  }

  /** Accounts for an entry that has left a directory. The caller is editing both inodes. */
  dropName(directory: Inode, inode: Inode): Soon<void> {
    if (isDirectory(inode)) directory.links = Math.max(2, directory.links - 1);
    inode.links = isDirectory(inode) ? 0 : Math.max(0, inode.links - 1);
    inode.ctime = this.touch(directory);
    return inode.links === 0 ? this.orphan(inode) : undefined;
  }

  /** Starts to give back an empty directory's blocks. Returns false if `trim` must go on. */
  shrinkIfEmpty(directory: Inode): Soon<boolean> {
    if (directory.entryCount > 0 || directory.blocks === 0) return true;
    const { directories, orphans } = this.parts;
    return directories.collapse(directory).then(() => orphans.trimStep(directory));
  }

  touch(directory: Inode): Inode["mtime"] {
    directory.mtime = directory.ctime = this.parts.store.environment.now();
    return directory.mtime;
  }

  /** Adds an entry at the key that `locate` gave. The caller counts the link. */
  enter(directory: Inode, key: number, name: Buffer, inode: Inode): Soon<void> {
    const entry = { key, target: inode.number, type: typeOf(inode), name };
    return after(this.parts.directories.insert(directory, entry), () => {
      if (isDirectory(inode)) directory.links++;
      this.touch(directory);
    });
  }

  private createAt(directory: Inode, key: number, name: Buffer, spec: NewFile): Soon<Inode> {
    const { inodes, orphans } = this.parts;
    return after(inodes.allocate(inherit(spec, directory)), (inode) => {
      const isBare = !isDirectory(inode) && !spec.target;
      const filling = isBare ? undefined : this.fill(inode, directory.number, spec.target);
      return attempt(
        () => after(filling, () => this.enter(directory, key, name, inode)),
        () => {
          inodes.retain(inode.number);
          return inode;
        },
        async (error) => {
          while (!(await orphans.destroyStep(inode)));
          throw error;
        },
      );
    });
  }

  private removeEntry(directory: Inode, entry: Entry | undefined, kind: "file" | "directory") {
    const { inodes, directories } = this.parts;
    if (!entry) throw new FsError("ENOENT");
    if (entry.key <= KEY.dotDot) {
      throw new FsError(
        kind === "file" ? "EISDIR" : entry.key === KEY.dot ? "EINVAL" : "ENOTEMPTY",
      );
    }
    return inodes.edit(entry.target, (inode) => {
      checkRemovable(this.matching(entry, inode), kind);
      return after(directories.remove(directory, entry.key), () => this.dropName(directory, inode));
    });
  }

  private orphan(inode: Inode): Soon<void> {
    const { inodes, orphans } = this.parts;
    inode.links = 0;
    return after(orphans.add(inode), () => inodes.markUnlinked(inode.number, true));
  }

  private vacancy(directory: Inode, name: Buffer): Soon<number> {
    return after(this.locate(directory, name), ({ entry, key }) => {
      if (entry) throw new FsError("EEXIST");
      if (!isOrdinaryName(name)) throw new FsError("EINVAL");
      return key;
    });
  }

  /** Gives a new directory its `.` and `..`, or a new link its target. */
  private async fill(inode: Inode, parent: number, target: Buffer | undefined): Promise<void> {
    const { contents, directories, inodes } = this.parts;
    if (isDirectory(inode)) {
      inode.links = 2;
      await directories.initialise(inode, parent);
    } else {
      while (target && inode.size < target.length) {
        await contents.write(inode, inode.size, target.subarray(inode.size), TARGET_MAX);
      }
    }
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
