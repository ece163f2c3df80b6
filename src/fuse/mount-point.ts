/** Finding and vetting the directory to mount on, without touching a mount that may be dead. */

import { basename, dirname, join } from "node:path";
import { mountsOf } from "../host/gate.js";
import type { Handle } from "../host/image-lock.js";
import { identityOf, isSameStore } from "../host/store.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { absolutePath, fs } from "../os/fs.js";
import {
  BLOCK_FILESYSTEM_TYPE,
  FILESYSTEM_TYPE,
  isOurs,
  type MountEntry,
  mountOn,
  readMountTable,
  sourceName,
} from "../os/mount-table.js";
import { askMount } from "./control.js";

function realDirectory(path: string): string {
  const absolute = absolutePath(path);
  try {
    return fs.realpathSync(absolute);
  } catch {
    try {
      return join(fs.realpathSync(dirname(absolute)), basename(absolute));
    } catch {
      return absolute;
    }
  }
}

/** Returns the real path of a directory that is fit to mount on. */
export function checkMountPoint(path: string): string {
  const directory = realDirectory(path);
  const mount = mountOn(directory);
  if (mount) {
    const { source } = mount;
    const command = isOurs(mount) ? "pintosfs umount" : "umount";
    throw new FsError(
      "EBUSY",
      `${path} is already mounted, from ${source}; run \`${command}\` on it, ` +
        `or choose another directory`,
    );
  }
  try {
    if (fs.statSync(directory).isDirectory()) return directory;
  } catch (error) {
    const code = errnoOf(error) ?? "EIO";
    if (code === "ENOENT")
      throw new FsError(code, `the mount point ${path} does not exist; create it with mkdir`);
    throw new FsError(
      code,
      `cannot reach the mount point ${path}: ${reasonOf(error)}; choose another`,
    );
  }
  throw new FsError("ENOTDIR", `the mount point ${path} is not a directory; name a directory`);
}

/** A mount whose source bears an image's name, which may have gone to another file since. */
function mountNamed(path: string, offset: number): MountEntry | undefined {
  const name = sourceName(realDirectory(path), offset);
  const shows = ({ source, type }: MountEntry) =>
    source === name || (type === BLOCK_FILESYSTEM_TYPE && isSameStore(source, path));
  return readMountTable().filter(isOurs).findLast(shows);
}

/** Whether a mount serves the image; undefined if it is dead, or will not say. */
function serves({ directory }: MountEntry, path: string, offset: number): boolean | undefined {
  try {
    const { layers, options } = askMount(directory, "status");
    const isImage = ({ layer }: Handle) =>
      layer.identity === identityOf(path) && layer.start + options.offset === offset;
    return layers?.some(isImage) ?? true;
  } catch {
    return undefined;
  }
}

/** The live mount of an image, if it has one. One of an earlier release is known only by name. */
export function mountOfImage(path: string, offset = 0): MountEntry | undefined {
  const marked = mountsOf(path, offset)?.[0];
  const named = marked ? undefined : mountNamed(path, offset);
  return named && serves(named, path, offset) ? named : marked;
}

/** By its directory, or by its image. It may be dead. */
export function findMount(path: string, offset = 0): MountEntry {
  const there = mountOn(realDirectory(path));
  const type = there?.type;
  if (isOurs(there)) return there;
  const named = mountNamed(path, offset);
  const mount =
    mountsOf(path, offset)?.[0] ?? (named && serves(named, path, offset) !== false && named);
  if (mount) return mount;
  const cause = type ? `is a mount of type ${type}, not of pintosfs` : "is not mounted";
  const types = `${FILESYSTEM_TYPE},${BLOCK_FILESYSTEM_TYPE}`;
  throw new FsError(
    "EINVAL",
    `${path} ${cause}; \`findmnt -t ${types}\` lists the pintosfs mounts`,
  );
}
