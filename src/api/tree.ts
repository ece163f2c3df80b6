/** Operations on whole trees, shared by the library and the commands. */
import { attempt, type Soon } from "../cache/soon.js";
import type { Location } from "../core/rename.js";
import type { Volume } from "../core/volume.js";
import type { Entry } from "../format/directory-node.js";
import { type Inode, isDirectory } from "../format/inode.js";
import { damaged, errnoOf, FsError, ignoring } from "../os/errors.js";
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

/** A directory's entries in the order of their names' bytes. */
export async function sortedEntries(volume: Volume, directory: number): Promise<Entry[]> {
  return (await volume.names.entries(directory)).sort((a, b) => a.name.compare(b.name));
}

/** `mkdir -p`. Returns the path of the first directory that it made. */
export async function makeDirectories(
  walk: Walk,
  path: Buffer,
  mode: number,
): Promise<Buffer | undefined> {
  if (path.length === 0) throw new FsError("ENOENT");
  const components = componentsOf(path);
  let prefix: Buffer = path.subarray(0, path[0] === SLASH ? 1 : 0);
  let first: Buffer | undefined;
  for (const [index, name] of components.entries()) {
    prefix = joinPath(prefix, name);
    try {
      await walk.mkdir(prefix, mode);
      first ??= prefix;
    } catch (error) {
      if (errnoOf(error) !== "EEXIST") throw error;
      if (isDirectory(await walk.resolve(prefix, { follow: true }))) continue;
      throw index === components.length - 1 ? error : new FsError("ENOTDIR");
    }
  }
  return first;
}

function unlessGone<T>(work: () => Soon<T>): Soon<T | undefined> {
  return attempt(work, (result) => result, ignoring("ENOENT"));
}

/** `rm -r`. It follows no link, and does not mind what others remove meanwhile. */
export async function removeTree(
  volume: Volume,
  { parent, name }: Location,
  visited = new Visited(),
) {
  const inode = await unlessGone(() => volume.names.lookup(parent, name));
  if (!inode) return;
  try {
    if (isDirectory(inode) && visited.isNew(inode)) {
      for (const entry of await volume.names.entries(inode.number)) {
        await removeTree(volume, { parent: inode.number, name: entry.name }, visited);
      }
    }
    const kind = isDirectory(inode) ? "directory" : "file";
    await unlessGone(() => volume.names.remove(parent, name, kind));
  } finally {
    volume.inodes.release(inode.number);
  }
}
