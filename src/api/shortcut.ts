/**
 * Answers the commonest questions about a volume in memory with no thread, walk or lock. While its
 * cache holds every block, nothing in them can wait. Whatever is unusual is left to the thread: a
 * link, a large directory, a missing name, or damage.
 */
import type { Volume } from "../core/volume.js";
import { FsError } from "../device/errors.js";
import { copyOf } from "../encoding/struct.js";
import { type Inode, TYPE, typeOf } from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import { PathCache } from "./path-cache.js";
import { endsInSlash, lastNameAt } from "./walk.js";

/** Makes a call's result from the inode at its path, or returns nothing if it cannot. */
export type Shortcut<T> = (inode: Inode) => T | undefined;

/** The caller has no call under way. A relative path starts at the root. */
export function tryShortcut<T>(
  { disk, filesys }: Volume,
  paths: PathCache,
  path: Buffer,
  shortcut: Shortcut<T>,
): T | undefined {
  if (!disk.transactions.isAllInCache || path.length === 0 || endsInSlash(path)) return undefined;
  const lastAt = lastNameAt(path);
  const parent = paths.known.get(PathCache.keyOf(ROOT_INODE, path, lastAt))?.directory;
  try {
    const inode = parent && filesys.tryPeek(parent, copyOf(path, lastAt, path.length));
    return inode && typeOf(inode) !== TYPE.symlink ? shortcut(inode) : undefined;
  } catch (error) {
    if (!(error instanceof FsError)) throw error;
    return undefined;
  }
}
