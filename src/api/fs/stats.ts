/** `Stats` and `Dirent`, as instances of the platform's classes. */

import type { Volume } from "../../core/volume.js";
import { timeInMs } from "../../encoding/time.js";
import { type Inode, TYPE, typeOf } from "../../format/inode.js";
import type { Dirent, Platform, Stats } from "./platform.js";

const TIMES = ["atime", "mtime", "ctime", "birthtime"] as const;
/** libuv numbers the types in this order, from 1. */
export const DIRENT_TYPES = [
  TYPE.file,
  TYPE.directory,
  TYPE.symlink,
  TYPE.fifo,
  TYPE.socket,
  TYPE.characterDevice,
  TYPE.blockDevice,
];

export function direntOf(
  platform: Platform,
  name: string | Buffer,
  parentPath: string | Buffer,
  type: number,
): Dirent {
  const dirent = new platform.Dirent(name, DIRENT_TYPES.indexOf(type) + 1, parentPath);
  // Node 24 dropped this older name, and our callers may rely on it.
  return "path" in dirent ? dirent : Object.defineProperty(dirent, "path", { value: parentPath });
}

/** Turns each number into a bigint if asked to. */
export function widened<T extends object>(numbers: T, bigint: unknown): T {
  if (bigint !== true) return numbers;
  for (const [name, value] of Object.entries(numbers)) {
    if (typeof value === "number") Object.assign(numbers, { [name]: BigInt(Math.floor(value)) });
  }
  return numbers;
}

export function statsOf(platform: Platform, volume: Volume, inode: Inode, bigint?: unknown): Stats {
  const stats: Stats = Object.create(platform.Stats.prototype);
  stats.dev = 0;
  stats.mode = inode.mode;
  stats.nlink = inode.links;
  stats.uid = inode.uid;
  stats.gid = inode.gid;
  stats.rdev = inode.rdev;
  stats.blksize = volume.disk.layout.blockSize;
  stats.ino = inode.number;
  stats.size = inode.size;
  stats.blocks = volume.sectorsOf(inode);
  stats.atimeMs = timeInMs(inode.atime);
  stats.mtimeMs = timeInMs(inode.mtime);
  stats.ctimeMs = timeInMs(inode.ctime);
  stats.birthtimeMs = timeInMs(inode.birthtime);
  // Node 22 and later make a date only when it is asked for.
  if (!("atime" in platform.Stats.prototype)) {
    stats.atime = new Date(Math.round(stats.atimeMs));
    stats.mtime = new Date(Math.round(stats.mtimeMs));
    stats.ctime = new Date(Math.round(stats.ctimeMs));
    stats.birthtime = new Date(Math.round(stats.birthtimeMs));
  }
  if (bigint !== true) return stats;
  for (const name of TIMES) {
    const { sec, nsec } = inode[name];
    Object.assign(stats, { [`${name}Ns`]: BigInt(sec) * 1_000_000_000n + BigInt(nsec) });
  }
  // Every `is…` method asks this one, which cannot take a mode that is a bigint.
  const value = (type: number) => typeOf(inode) === type;
  return Object.defineProperty(widened(stats, true), "_checkModeProperty", { value });
}
