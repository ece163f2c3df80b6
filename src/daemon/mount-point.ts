/** Finding and vetting the directory to mount on, without touching a mount that may be dead. */

import { basename, dirname, join } from "node:path";
import { SECTOR_SIZE } from "../device/device.js";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import { canMount } from "../host/can-mount.js";
import { absolutePath, fs } from "../host/fs.js";
import { mountsOf } from "../host/image/gate.js";
import { type Handle, listedMarks } from "../host/image/image-lock.js";
import { identityOf, isSameStore } from "../host/image/store.js";
import {
  BLOCK_FILESYSTEM_TYPE,
  coverOf,
  FILESYSTEM_TYPE,
  isOurs,
  type MountEntry,
  mountOn,
  readMountTable,
  sourceName,
} from "../host/linux/mount-table.js";
import { askMount } from "./control/client.js";

function realDirectory(path: string): string {
  const absolute = absolutePath(path);
  if (canMount && mountOn(absolute)) return absolute;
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

/**
 * Returns the real path of a directory that is fit to mount on. It may hold another kind of mount.
 */
export function checkMountPoint(path: string): string {
  const directory = realDirectory(path);
  const mount = mountOn(directory);
  if (isOurs(mount) && mount.isWhole) {
    throw new FsError(
      "EBUSY",
      `${path} is already mounted, from ${mount.source}; run \`pintosfs umount\` on it, ` +
        `which also clears a dead mount, or choose another directory`,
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

/** The first of a volume's mounts that a path leads to. Any other would be another filesystem. */
function uncovered(path: string, mounts: MountEntry[]): MountEntry | undefined {
  const open = mounts.filter((mount) => !coverOf(mount));
  const [first] = mounts;
  if (open.length > 0 || !first) return open.find(({ isWhole }) => isWhole) ?? open[0];
  const cover = coverOf(first)!;
  throw new FsError(
    "EBUSY",
    `${path} is mounted on ${first.directory}, which another mount covers; ` +
      `take the ${cover.type} on ${cover.directory} away first, with umount(8)`,
  );
}

/** The live mount of an image, if it has one. One of an earlier release is known only by name. */
export function mountOfImage(path: string, offset = 0): MountEntry | undefined {
  const marked = uncovered(path, mountsOf(path, offset) ?? []);
  const named = marked ? undefined : mountNamed(path, offset);
  return named && !coverOf(named) && serves(named, path, offset) ? named : marked;
}

export function isMountedOn(image: string, offset: number, directory: string): boolean {
  const real = realDirectory(directory);
  return (mountsOf(image, offset) ?? []).some((mount) => mount.directory === real);
}

/** Like `mountsOf`, where the mount's process may answer nothing. */
function mountsListedFor(path: string, offset: number): MountEntry[] {
  const file = identityOf(path);
  const sector = Math.floor(offset / SECTOR_SIZE) % 2 ** 32;
  const marks = listedMarks().filter((mark) => mark.file === file && mark.sector === sector);
  return readMountTable().filter(({ device }) => marks.some((mark) => mark.device === device));
}

/** By its directory, or by its image. It may be dead. One that `mayHang` is asked nothing. */
export function findMount(path: string, offset = 0, mayHang = false): MountEntry {
  const directory = realDirectory(path);
  const there = mountOn(directory);
  const type = there?.type;
  if (isOurs(there)) return there;
  const hidden = readMountTable().filter((mount) => isOurs(mount) && mount.directory === directory);
  const marked = mayHang ? mountsListedFor(path, offset) : (mountsOf(path, offset) ?? []);
  const named = marked.length === 0 ? mountNamed(path, offset) : undefined;
  const isIt = (mount: MountEntry) =>
    mayHang
      ? !hasOtherImage(mount, path)
      : coverOf(mount) !== undefined || serves(mount, path, offset) !== false;
  const mount = uncovered(path, [...marked, ...(named && isIt(named) ? [named] : []), ...hidden]);
  if (mount) return mount;
  const cause = type ? `is a mount of type ${type}, not of pintosfs` : "is not mounted";
  const types = `${FILESYSTEM_TYPE},${BLOCK_FILESYSTEM_TYPE}`;
  throw new FsError(
    "EINVAL",
    `${path} ${cause}; \`findmnt -t ${types}\` lists the pintosfs mounts`,
  );
}

/** Whether a mount has marked some file that is not the one at `path` now. */
function hasOtherImage({ device }: MountEntry, path: string): boolean {
  const marks = listedMarks().filter((mark) => mark.device === device);
  if (marks.length === 0 || !fs.existsSync(path)) return false;
  // Some filesystems give stat(2) another device number than the list shows.
  const { ino } = fs.statSync(path, { bigint: true });
  return !marks.some(({ file }) => file.endsWith(`:${ino}`));
}
