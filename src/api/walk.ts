/**
 * From paths to inodes. An absolute path starts at the volume's root, and a relative one at the
 * working directory; `.` and `..` are looked up like any other name. Symbolic links are resolved
 * inside the volume, so no path leads out of it.
 *
 * A walk holds a reference to every inode that it meets, and gives them all back when it ends.
 */
import { currentOwner } from "../core/format-volume.js";
import type { NewFile } from "../core/names.js";
import type { Location } from "../core/rename.js";
import type { Volume } from "../core/volume.js";
import { DOT } from "../format/directory-node.js";
import { type Inode, isDirectory, TYPE, typeOf } from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import { FsError } from "../os/errors.js";

export const SLASH = 0x2f;
const MAX_LINKS_FOLLOWED = 40;

export interface Found extends Location {
  /** What has that name, if anything. */
  inode: Inode | undefined;
  /** Whether the path ended in a slash. */
  mustBeDirectory: boolean;
  /** The names from where the walk began, with no links, `.` or `..` among them. */
  trail: Buffer[];
}

export function componentsOf(path: Buffer): Buffer[] {
  const components: Buffer[] = [];
  for (let start = 0, end = 0; end <= path.length; end++) {
    if (end < path.length && path[end] !== SLASH) continue;
    if (end > start) components.push(path.subarray(start, end));
    start = end + 1;
  }
  return components;
}

export function joinPath(directory: Buffer, name: Buffer): Buffer {
  const needsSlash = directory.length > 0 && directory.at(-1) !== SLASH;
  return Buffer.concat(needsSlash ? [directory, Buffer.of(SLASH), name] : [directory, name]);
}

export class Walk {
  private readonly held: number[] = [];

  private constructor(
    readonly volume: Volume,
    private readonly workingDirectory: number,
  ) {}

  static async run<T>(
    volume: Volume,
    use: (walk: Walk) => Promise<T>,
    from = ROOT_INODE,
  ): Promise<T> {
    const walk = new Walk(volume, from);
    walk.keep(from);
    try {
      return await use(walk);
    } finally {
      for (const number of walk.held) volume.inodes.release(number);
    }
  }

  /** Keeps an inode alive until the walk ends, even if its descriptor is closed meanwhile. */
  keep(number: number): void {
    this.volume.inodes.retain(number);
    this.held.push(number);
  }

  /** Follows a path as far as its last name, which need not exist. */
  async find(path: Buffer, { follow }: { follow: boolean }): Promise<Found> {
    if (path.length === 0) throw new FsError("ENOENT");
    let parent = path[0] === SLASH ? ROOT_INODE : this.workingDirectory;
    let mustBeDirectory = path.at(-1) === SLASH;
    let trail: Buffer[] = [];
    const rest = componentsOf(path).reverse();
    for (let followed = 0; ; ) {
      const name = rest.pop() ?? DOT;
      const isLast = rest.length === 0;
      const inode = this.hold(await this.volume.names.lookup(parent, name));
      if (inode && typeOf(inode) === TYPE.symlink && (follow || !isLast)) {
        if (++followed > MAX_LINKS_FOLLOWED) throw new FsError("ELOOP");
        const target = await this.volume.files.readLink(inode.number);
        if (target[0] === SLASH) [parent, trail] = [ROOT_INODE, []];
        mustBeDirectory ||= isLast && target.at(-1) === SLASH;
        rest.push(...componentsOf(target).reverse());
        continue;
      }
      if (name.toString() === "..") trail.pop();
      else if (!name.equals(DOT)) trail.push(name);
      if (isLast) return { parent, name, inode, mustBeDirectory, trail };
      if (!inode) throw new FsError("ENOENT");
      parent = inode.number;
    }
  }

  /** A slash after a link's name means the directory that it leads to. */
  async resolve(path: Buffer, { follow }: { follow: boolean }): Promise<Inode> {
    return existing(await this.find(path, { follow: follow || path.at(-1) === SLASH }));
  }

  async create(path: Buffer, spec: NewFile): Promise<Inode> {
    return this.createAt(await this.find(path, { follow: false }), spec);
  }

  /** Makes a directory that belongs to whoever runs this process. */
  mkdir(path: Buffer, permissions: number): Promise<Inode> {
    return this.create(path, { mode: TYPE.directory | permissions, ...currentOwner() });
  }

  async createAt(found: Found, spec: NewFile): Promise<Inode> {
    checkVacant(found, isDirectory(spec));
    return this.hold(await this.volume.names.create(found.parent, found.name, spec));
  }

  async link(inode: Inode, path: Buffer): Promise<void> {
    const found = await this.find(path, { follow: false });
    checkVacant(found, false);
    this.hold(await this.volume.names.link(inode.number, found.parent, found.name));
  }

  async remove(path: Buffer, kind: "file" | "directory"): Promise<void> {
    const found = await this.find(path, { follow: false });
    existing(found);
    if (kind === "directory" && componentsOf(path).length === 0) throw new FsError("EBUSY");
    await this.volume.names.remove(found.parent, found.name, kind);
  }

  async rename(fromPath: Buffer, toPath: Buffer): Promise<void> {
    const from = await this.find(fromPath, { follow: false });
    const to = await this.find(toPath, { follow: false });
    if (!isDirectory(existing(from)) && to.mustBeDirectory) throw new FsError("ENOTDIR");
    await this.volume.rename(from, to);
  }

  private hold<T extends Inode | undefined>(inode: T): T {
    if (inode) this.held.push(inode.number);
    return inode;
  }
}

export function existing({ inode, mustBeDirectory }: Found): Inode {
  if (!inode) throw new FsError("ENOENT");
  if (mustBeDirectory && !isDirectory(inode)) throw new FsError("ENOTDIR");
  return inode;
}

function checkVacant({ inode, mustBeDirectory }: Found, forDirectory: boolean): void {
  if (inode) throw new FsError("EEXIST");
  if (mustBeDirectory && !forDirectory) throw new FsError("ENOENT");
}
