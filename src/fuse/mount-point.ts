/** Finding and vetting the directory to mount on, without touching a mount that may be dead. */
import { realpathSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import {
  BLOCK_FILESYSTEM_TYPE,
  FILESYSTEM_TYPE,
  isOurs,
  type MountEntry,
  mountOf,
  mountOn,
} from "../os/mount-table.js";

function realDirectory(path: string): string {
  const absolute = resolve(path);
  try {
    return realpathSync.native(absolute);
  } catch {
    try {
      return join(realpathSync.native(dirname(absolute)), basename(absolute));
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
    if (statSync(directory).isDirectory()) return directory;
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

/** The mount of ours that an image has, if it has one. */
export function mountOfImage(path: string, offset?: number): MountEntry | undefined {
  const mount = mountOf(realDirectory(path), offset);
  return isOurs(mount) ? mount : undefined;
}

/** By its directory, or by its image. */
export function findMount(path: string, offset?: number): MountEntry {
  const there = mountOn(realDirectory(path));
  const type = there?.type;
  const mount = isOurs(there) ? there : mountOfImage(path, offset);
  if (mount) return mount;
  const cause = type ? `is a mount of type ${type}, not of pintosfs` : "is not mounted";
  const types = `${FILESYSTEM_TYPE},${BLOCK_FILESYSTEM_TYPE}`;
  throw new FsError(
    "EINVAL",
    `${path} ${cause}; \`findmnt -t ${types}\` lists the pintosfs mounts`,
  );
}
