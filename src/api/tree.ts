/** Operations on whole trees, shared by the library and the commands. */
import type { Location } from "../core/filesys/rename.js";
import type { Volume } from "../core/volume.js";
import { damaged, errnoOf, FsError } from "../device/errors.js";
import type { Entry } from "../format/directory-node.js";
import { type Inode, isDirectory } from "../format/inode.js";
import type { Thread } from "../threads/thread.js";
import { componentsOf, joinPath, SLASH, type Walk } from "./walk.js";

/**
 * Remembers the directories of one traversal. It meets one twice if that is moved meanwhile, or if
 * the image is damaged, and must not then go round for ever.
 */
export class Visited {
  private readonly directories = new Set<string>();

  isNew({ number, generation }: Inode): boolean {
    return this.directories.size < this.directories.add(`${number} ${generation}`).size;
  }

  /** For a volume that nobody is changing. */
  enter(directory: Inode): void {
    if (!this.isNew(directory))
      throw damaged(`directory ${directory.number} has more than one name`);
  }
}

/** An entry that is kept with many others. A string takes a fifth of a Buffer's memory. */
export class Listed {
  /** The name in latin1, which keeps every byte, and so the order of names. */
  readonly text: string;
  readonly target: number;
  readonly type: number;

  constructor({ name, target, type }: Omit<Entry, "key">) {
    this.text = name.toString("latin1");
    this.target = target;
    this.type = type;
  }

  get name(): Buffer {
    return Buffer.from(this.text, "latin1");
  }
}

export function byName(a: Listed, b: Listed): number {
  return a.text < b.text ? -1 : Number(a.text > b.text);
}

/** A directory's entries but `.` and `..`, in the order of their names' bytes. */
export function* sortedEntries({ filesys }: Volume, directory: number): Thread<Listed[]> {
  return (yield* filesys.entries(directory, (entry) => new Listed(entry))).sort(byName);
}

/** `mkdir -p`. Returns the path of the first directory that it made. */
export function* makeDirectories(
  walk: Walk,
  path: Buffer,
  mode: number,
  umask = 0,
): Thread<Buffer | undefined> {
  if (path.length === 0) throw new FsError("ENOENT");
  const components = componentsOf(path);
  let prefix: Buffer = path.subarray(0, path[0] === SLASH ? 1 : 0);
  let first: Buffer | undefined;
  for (const [index, name] of components.entries()) {
    prefix = joinPath(prefix, name);
    try {
      yield* walk.mkdir(prefix, mode, umask);
      first ??= prefix;
    } catch (error) {
      if (errnoOf(error) !== "EEXIST") throw error;
      if (isDirectory(yield* walk.resolve(prefix, { follow: true }))) continue;
      throw index === components.length - 1 ? error : new FsError("ENOTDIR");
    }
  }
  return first;
}

interface Removal extends Location {
  inode?: Inode;
  /** What is left in a directory. */
  children?: Listed[];
}

/** `rm -r`. It follows no link, does not mind what others remove meanwhile, and takes any depth. */
export function* removeTree(walk: Walk, top: Location): Thread<void> {
  const { filesys, inodes } = walk.volume;
  const visited = new Visited();
  const pending: Removal[] = [{ parent: top.parent, name: top.name }];
  try {
    for (let next = pending.at(-1); next; next = pending.at(-1)) {
      try {
        next.inode ??= yield* filesys.lookup(next.parent, next.name);
        const { inode } = next;
        if (inode && isDirectory(inode) && !next.children && visited.isNew(inode)) {
          next.children = yield* sortedEntries(walk.volume, inode.number);
        }
        const child = next.children?.pop();
        if (child) {
          pending.push({ parent: inode!.number, name: child.name });
          continue;
        }
        if (inode)
          yield* walk.removeAt(next, isDirectory(inode) ? "directory" : "file", inode.number);
      } catch (error) {
        if (errnoOf(error) !== "ENOENT") throw error;
      }
      pending.pop();
      if (next.inode) inodes.release(next.inode.number);
    }
  } finally {
    for (const { inode } of pending) if (inode) inodes.release(inode.number);
  }
}

/** The ranges of a file that hold data, in order. */
export function* dataRangesOf({ files }: Volume, number: number): Thread<[number, number][]> {
  const ranges: [start: number, end: number][] = [];
  for (let start = yield* files.seek(number, 0, "data"); start !== undefined; ) {
    const end: number = (yield* files.seek(number, start, "hole")) ?? start;
    ranges.push([start, end]);
    start = yield* files.seek(number, end, "data");
  }
  return ranges;
}
