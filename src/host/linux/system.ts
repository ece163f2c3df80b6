/** Linux, which has all that we ask of a system. */
import { paddedTime, struct, u16, u32, u64 } from "../../encoding/struct.js";
import { packDevice } from "../../format/inode.js";
import { fs } from "../fs.js";
import { generic } from "../generic.js";
import type { Metadata, System } from "../system.js";
import {
  dataRanges,
  dropCachedPages,
  punchHole,
  punchHoleLater,
  readIfCached,
  sizeBySeeking,
  startWriteback,
  syncFilesystem,
} from "./descriptors.js";
import { lockOn, tryLock, tryLockRange } from "./locks.js";
import { loopStatus } from "./loop-device.js";
import { getXattr, listXattrs, makeNode, setTimes, setXattr, statxOf } from "./metadata.js";
import { readMountTable } from "./mount-table.js";

/** Node itself takes about twenty, and a thread several more. */
const DESCRIPTORS_FOR_A_THREAD = 64;

const Statx = struct({
  before: 16,
  links: u32,
  uid: u32,
  gid: u32,
  mode: u16,
  spare: 2,
  numberLow: u32,
  numberHigh: u32,
  size: u64,
  blocks: 16,
  atime: paddedTime,
  birth: 16,
  ctime: paddedTime,
  mtime: paddedTime,
  rdevMajor: u32,
  rdevMinor: u32,
  deviceMajor: u32,
  deviceMinor: u32,
});

function stat(path: Buffer, follow: boolean): Metadata {
  const bytes = statxOf(path, follow);
  if (!bytes) return generic.stat(path, follow);
  const found = Statx.read(bytes, 0);
  const { mode, uid, gid, size, links, atime, mtime, ctime } = found;
  const { numberHigh: high, numberLow: low } = found;
  const number = high ? (BigInt(high) << 32n) | BigInt(low) : low;
  // A store that is a file has the same identity.
  const identity = `${found.deviceMajor}:${found.deviceMinor}:${number}`;
  const rdev = packDevice(found.rdevMajor, found.rdevMinor);
  return { mode, uid, gid, size, rdev, links, atime, mtime, ctime, identity };
}

function setting(number: string, name: string): string | undefined {
  try {
    return fs.readFileSync(`/sys/dev/block/${number}/${name}`, "utf8").slice(0, -1);
  } catch {
    return undefined;
  }
}

function loopDevices(): string[] {
  const names = fs.existsSync("/sys/block") ? fs.readdirSync("/sys/block") : [];
  return names
    .filter((name) => name.startsWith("loop") && fs.existsSync(`/sys/block/${name}/loop`))
    .map((name) => fs.readFileSync(`/sys/block/${name}/dev`, "utf8").trim());
}

function hasRoomForThread(): boolean {
  const limits = "/proc/self/limits";
  if (!fs.existsSync(limits)) return false;
  const text = fs.readFileSync(limits, "utf8");
  const soft = (name: string) => new RegExp(`^Max ${name} +(\\w+)`, "m").exec(text)?.[1];
  const hasMemory = soft("address space") === "unlimited" && soft("data size") === "unlimited";
  return hasMemory && Number(soft("open files")) >= DESCRIPTORS_FOR_A_THREAD;
}

export const linux: System = {
  ...generic,
  disks: {
    mounts: readMountTable,
    setting,
    loopDevices,
    loopStatus,
    sizeOf: sizeBySeeking,
    openDirect: (fd, flags) => fs.openSync(`/proc/self/fd/${fd}`, flags | fs.constants.O_DIRECT),
  },
  rangeLocks: { tryLock: tryLockRange, lockOn },
  hasRoomForThread,
  tryLock,
  readIfCached,
  startWriteback,
  dropCachedPages,
  punchHole,
  punchHoleLater,
  dataRanges,
  syncFilesystem,
  stat,
  makeNode,
  setTimes,
  listXattrs,
  getXattr,
  setXattr,
};
