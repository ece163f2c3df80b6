/**
 * From paths to inodes. An absolute path starts at the volume's root, and a relative one at the
 * working directory; `.` and `..` are looked up like any other name. Symbolic links are resolved
 * inside the volume, so no path leads out of it.
 *
 * A walk holds a reference to every inode that it meets, and gives them all back when it ends.
 */
import type { NewFile } from "../core/filesys/filesys.js";
import type { Location } from "../core/filesys/rename.js";
import type { Volume } from "../core/volume.js";
import { FsError } from "../device/errors.js";
import { copyOf } from "../encoding/struct.js";
import { DOT, DOT_DOT } from "../format/directory-node.js";
import type { Owner } from "../format/environment.js";
import { type Inode, isDirectory, TYPE, typeOf } from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import type { Thread } from "../threads/thread.js";
import { NOWHERE } from "./anchors.js";
import { PathCache, type Trail } from "./path-cache.js";
import type { Watchers } from "./watchers.js";

export const SLASH = 0x2f;
const MAX_LINKS_FOLLOWED = 40;

export interface Found extends Location {
  /** What has that name, if anything. */
  inode: Inode | undefined;
  /** Whether the path ended in a slash. */
  mustBeDirectory: boolean;
  trail: Trail;
}

export function componentsOf(path: Buffer, from = 0): Buffer[] {
  const components: Buffer[] = [];
  for (let start = from, end = from; end <= path.length; end++) {
    if (end < path.length && path[end] !== SLASH) continue;
    if (end > start) components.push(copyOf(path, start, end));
    start = end + 1;
  }
  return components;
}

export function endsInSlash(path: Buffer): boolean {
  return path[path.length - 1] === SLASH;
}

export function lastNameAt(path: Buffer): number {
  let at = path.length;
  while (at > 0 && path[at - 1] === SLASH) at--;
  while (at > 0 && path[at - 1] !== SLASH) at--;
  return at;
}

export function joinPath(directory: Buffer, name: Buffer): Buffer {
  const needsSlash = directory.length > 0 && directory[directory.length - 1] !== SLASH;
  const path = Buffer.allocUnsafe(directory.length + Number(needsSlash) + name.length);
  path.set(directory);
  if (needsSlash) path[directory.length] = SLASH;
  path.set(name, path.length - name.length);
  return path;
}

/** The path to what a walk from the root has found, with no links, `.` or `..` in it. */
export function realPathOf({ trail }: Found): Buffer {
  const names: Buffer[] = [];
  let ups = 0;
  for (let step: Trail | undefined = trail; step; step = step.above) {
    if (step.name.equals(DOT_DOT)) ups++;
    else if (step.name.equals(DOT)) continue;
    else if (ups > 0) ups--;
    else names.push(step.name);
  }
  return names.reduceRight(joinPath, Buffer.of(SLASH));
}

export class Walk {
  private readonly held: number[] = [];

  constructor(
    readonly volume: Volume,
    private readonly workingDirectory = ROOT_INODE,
    private readonly watchers?: Watchers,
    private readonly paths?: PathCache,
  ) {}

  /** Runs a thread that makes a walk from the root. */
  static run<T>(volume: Volume, use: (walk: Walk) => Thread<T>, name?: string): Promise<T> {
    return volume.run(new Walk(volume).during(use), name);
  }

  /** Whoever runs this process, and so owns what it makes. */
  get owner(): Owner {
    return this.volume.disk.environment.owner();
  }

  get isWatched(): boolean {
    return this.watchers?.hasWatchers ?? false;
  }

  *during<T>(use: (walk: Walk) => Thread<T>): Thread<T> {
    this.begin();
    try {
      return yield* use(this);
    } finally {
      this.end();
    }
  }

  begin(): void {
    if (this.workingDirectory !== ROOT_INODE) this.keep(this.workingDirectory);
  }

  end(): void {
    const { held, volume } = this;
    for (let index = 0; index < held.length; index++) volume.inodes.release(held[index]!);
  }

  /** Keeps an inode alive until the walk ends, even if its descriptor is closed meanwhile. */
  keep(number: number): void {
    this.volume.inodes.retain(number);
    this.held.push(number);
  }

  /** Follows a path as far as its last name, which need not exist. */
  *find(path: Buffer, { follow }: { follow: boolean }): Thread<Found> {
    const start = path[0] === SLASH ? ROOT_INODE : this.workingDirectory;
    if (path.length === 0 || start === NOWHERE) throw new FsError("ENOENT");
    const lastAt = lastNameAt(path);
    const known = this.paths?.known;
    const key = known ? PathCache.keyOf(start, path, lastAt) : "";
    let reached = known?.get(key);
    if (reached) this.keep(reached.directory);
    let parent = reached?.directory ?? start;
    let trail = reached?.trail;
    let linksFollowed = reached?.linksFollowed ?? 0;
    let mustBeDirectory = endsInSlash(path);
    for (const rest = componentsOf(path, reached ? lastAt : 0).reverse(); ; ) {
      const name = rest.pop() ?? DOT;
      const isLast = rest.length === 0;
      const inode = this.hold(yield* this.volume.filesys.lookup(parent, name));
      if (isLast && !reached && known) {
        reached = { directory: parent, trail, linksFollowed };
        PathCache.remember(known, key, reached);
      }
      if (inode && typeOf(inode) === TYPE.symlink && (follow || !isLast)) {
        if (++linksFollowed > MAX_LINKS_FOLLOWED) throw new FsError("ELOOP");
        const target = yield* this.volume.files.readLink(inode.number);
        if (target[0] === SLASH) [parent, trail] = [ROOT_INODE, undefined];
        mustBeDirectory ||= isLast && target.at(-1) === SLASH;
        rest.push(...componentsOf(target).reverse());
        continue;
      }
      trail = { above: trail, name };
      if (isLast) return { parent, name, inode, mustBeDirectory, trail };
      if (!inode) throw new FsError("ENOENT");
      parent = inode.number;
    }
  }

  /** Like `find`, for what must exist. A slash after a link's name means where that leads. */
  *findExisting(path: Buffer, { follow }: { follow: boolean }): Thread<Found & { inode: Inode }> {
    const found = yield* this.find(path, { follow: follow || endsInSlash(path) });
    existing(found);
    return found as Found & { inode: Inode };
  }

  *resolve(path: Buffer, { follow }: { follow: boolean }): Thread<Inode> {
    return existing(yield* this.find(path, { follow: follow || endsInSlash(path) }));
  }

  *create(path: Buffer, spec: NewFile): Thread<Inode> {
    return yield* this.createAt(yield* this.find(path, { follow: false }), spec);
  }

  /** Makes a directory that belongs to `owner`. */
  mkdir(path: Buffer, permissions: number, umask = 0): Thread<Inode> {
    return this.create(path, { mode: TYPE.directory | permissions, umask, ...this.owner });
  }

  *createAt(found: Found, spec: NewFile): Thread<Inode> {
    checkVacant(found, isDirectory(spec));
    const inode = this.hold(yield* this.volume.filesys.create(found.parent, found.name, spec));
    if (this.isWatched) yield* this.announce("rename", found);
    return inode;
  }

  *link(inode: Inode, path: Buffer): Thread<void> {
    const found = yield* this.find(path, { follow: false });
    checkVacant(found, false);
    this.hold(yield* this.volume.filesys.link(inode.number, found.parent, found.name));
    yield* this.announce("rename", found);
  }

  *remove(path: Buffer, kind: "file" | "directory"): Thread<void> {
    const found = yield* this.find(path, { follow: false });
    const { number } = existing(found);
    if (kind === "directory" && componentsOf(path).length === 0) throw new FsError("EBUSY");
    // What nobody holds need not pass through the orphan list.
    this.volume.inodes.release(this.held.pop()!);
    yield* this.removeAt(found, kind, number);
  }

  *removeAt(at: Location, kind: "file" | "directory", number: number): Thread<void> {
    yield* this.volume.filesys.remove(at.parent, at.name, kind);
    if (this.isWatched) yield* this.announce("rename", at, number);
  }

  *rename(fromPath: Buffer, toPath: Buffer): Thread<void> {
    const from = yield* this.find(fromPath, { follow: false });
    const to = yield* this.find(toPath, { follow: false });
    const inode = existing(from);
    if (!isDirectory(inode) && to.mustBeDirectory) throw new FsError("ENOTDIR");
    yield* this.volume.renamer.rename(from, to);
    yield* this.announce("rename", from, inode.number);
    yield* this.announce("rename", to, to.inode?.number);
  }

  /** Tells those who watch a name's directory, or the inode that the name had. */
  *announce(event: "rename" | "change", at: Location, number?: number): Thread<void> {
    if (this.watchers?.hasWatchers) yield* this.watchers.announce(event, at, number);
  }

  /** For a call that runs alone, and changes where paths lead without removing a name. */
  forgetPaths(): void {
    this.paths?.forget();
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
