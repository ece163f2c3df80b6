/** What Node alone can do, on any system. Each system starts from this, and adds what it has. */
import { FsError } from "../device/errors.js";
import { timeInMs } from "../encoding/time.js";
import { fs } from "./fs.js";
import { identityOfNode } from "./identity.js";
import { bytesOf } from "./path-text.js";
import type { Metadata, System } from "./system.js";

const BILLION = 1_000_000_000n;

function unsupported(): never {
  throw new FsError("ENOTSUP");
}

function stat(path: Buffer, follow: boolean): Metadata {
  const stats = (follow ? fs.statSync : fs.lstatSync)(path, { bigint: true });
  const timeOf = (ns: bigint) => {
    const nsec = ((ns % BILLION) + BILLION) % BILLION;
    return { sec: Number((ns - nsec) / BILLION), nsec: Number(nsec) };
  };
  return {
    mode: Number(stats.mode),
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    size: Number(stats.size),
    rdev: Number(BigInt.asUintN(32, stats.rdev)),
    links: Number(stats.nlink),
    atime: timeOf(stats.atimeNs),
    mtime: timeOf(stats.mtimeNs),
    ctime: timeOf(stats.ctimeNs),
    identity: identityOfNode({ ...stats, rdev: 0n }),
  };
}

export const generic: Omit<System, "tryLock"> = {
  ignoresCase: false,
  canReplaceOpenFile: true,
  withSlashes: (path) => path,
  driveLength: () => 0,
  isDevicePath: (path) => /^\/dev\/[^/]*$/.test(path),
  faultInName: () => undefined,
  readIfCached: () => false,
  startWriteback: async () => {},
  dropCachedPages() {},
  makeSparse() {},
  punchHole: () => false,
  punchHoleLater: async () => false,
  dataRanges: (_, size, from = 0) => [[from, size]],
  openToSync: (path) => fs.openSync(path, "r"),
  syncFilesystem() {},
  stat,
  readLink: (path) => bytesOf(fs.readlinkSync(path)),
  makeLink: (target, path) => fs.symlinkSync(target, path),
  rename: (from, to) => fs.renameSync(from, to),
  makeNode() {
    throw new FsError("ENOTSUP", "only on Linux can we make a special file");
  },
  setTimes: (path, atime, mtime) =>
    fs.lutimesSync(path, new Date(timeInMs(atime)), new Date(timeInMs(mtime))),
  listXattrs: () => [],
  getXattr: unsupported,
  setXattr: unsupported,
};
