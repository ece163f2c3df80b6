/** Finding and vetting the directory to mount on, without touching a mount that may be dead. */
import { realpathSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { FILESYSTEM_TYPE, type MountEntry, mountOn } from "../os/mount-table.js";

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
    const command = mount.type === FILESYSTEM_TYPE ? "pintosfs umount" : "umount";
    throw new FsError(
      "EBUSY",
      `${path} is already mounted, from ${mount.source}; run \`${command}\` on it, ` +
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

export function findMount(path: string): MountEntry {
  const mount = mountOn(realDirectory(path));
  if (mount?.type === FILESYSTEM_TYPE) return mount;
  const cause = mount ? `is a mount of type ${mount.type}, not of pintosfs` : "is not mounted";
  throw new FsError(
    "EINVAL",
    `${path} ${cause}; \`findmnt -t ${FILESYSTEM_TYPE}\` lists the pintosfs mounts`,
  );
}
