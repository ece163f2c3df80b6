/** Windows: its locks, its paths and names, and the modes that stand for its one attribute. */
import { isUtf8 } from "node:buffer";
import { win32 } from "node:path";
import { FsError, ignoring } from "../device/errors.js";
import { isDirectory, TYPE, typeOf } from "../format/inode.js";
import { fs, removeIfThere } from "./fs.js";
import { generic } from "./generic.js";
import { koffi, lazy } from "./koffi.js";
import { bytesOf, textOf } from "./path-text.js";
import type { LockKind, Metadata, System } from "./system.js";

const LOCK = { shared: 0, exclusive: 2, noWait: 1 };
const ERROR_LOCK_VIOLATION = 33;
const FSCTL_SET_SPARSE = 0x900c4;
/** Windows lets nobody else read a locked byte, so we lock byte 2^62, which no file has. */
const LOCKED_BYTE = { low: 0, high: 2 ** 30 };

const DRIVE = /^([\\/]{2}[?.][\\/])?[a-z]:/i;
/** These stand for devices in every directory, and with any extension. */
const DEVICE_NAME = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[1-9¹²³]) *(\.|$)/i;
const FORBIDDEN = /[<>:"/\\|?*]|[^ -\u{10ffff}]/u;

const calls = lazy(() => {
  const kernel = koffi().load("kernel32.dll");
  return {
    // Node has a table of descriptors of its own, which no other C library knows.
    handleOf: koffi().load(null).func("intptr_t uv_get_osfhandle(int)"),
    lastError: kernel.func("uint __stdcall GetLastError()"),
    lock: kernel.func("int __stdcall LockFileEx(intptr_t, uint, uint, uint, uint, void *)"),
    control: kernel.func(
      "int __stdcall DeviceIoControl(intptr_t, uint, void *, uint, void *, uint, void *, void *)",
    ),
  };
});

function tryLock(fd: number, kind: LockKind): boolean {
  const { handleOf, lock, lastError } = calls();
  // An OVERLAPPED: two pointers, the offset, and one more pointer.
  const place = new Uint32Array(8);
  place.set([LOCKED_BYTE.low, LOCKED_BYTE.high], process.arch.endsWith("64") ? 4 : 2);
  if (lock(handleOf(fd), LOCK[kind] | LOCK.noWait, 0, 1, 0, place)) return true;
  const error = lastError();
  if (error === ERROR_LOCK_VIOLATION) return false;
  throw new FsError("ENOLCK", `Windows cannot lock the image (error ${error}); use a local disk`);
}

/** FAT refuses, and then the file only takes more space. */
function makeSparse(fd: number): void {
  const { handleOf, control } = calls();
  control(handleOf(fd), FSCTL_SET_SPARSE, null, 0, null, 0, new Uint32Array(1), null);
}

/** `C:name` lies in that drive's working directory. A root gets a `.`, as `C:` is not a name. */
function withSlashes(given: string): string {
  const path = /^[a-z]:(?![\\/])/i.test(given)
    ? `${win32.resolve(given.slice(0, 2))}/${given.slice(2) || "."}`
    : given;
  const slashed = path.replaceAll("\\", "/");
  const isRoot = /^([a-z]:|\/\/[^/]+\/[^/]+)\/*$/i.test(slashed);
  return isRoot ? `${slashed.replace(/\/*$/, "")}/.` : slashed;
}

function faultInName(name: Buffer): string | undefined {
  if (!isUtf8(name)) return "Windows cannot hold a name that is not UTF-8";
  const text = name.toString();
  const forbidden = FORBIDDEN.exec(text)?.[0];
  if (forbidden) return `Windows allows no '${forbidden}' in a name`;
  if (/[. ]$/.test(text)) return "Windows allows no dot or space at the end of a name";
  return DEVICE_NAME.test(text) ? "Windows keeps that name for a device" : undefined;
}

/** Node says 666 or 444 of everything. We say what the same tree would usually have on Linux. */
function stat(path: Buffer, follow: boolean): Metadata {
  const found = generic.stat(path, follow);
  const type = typeOf(found);
  if (type === TYPE.symlink) return { ...found, mode: type | 0o777 };
  return { ...found, mode: type | (isDirectory(found) ? 0o755 : found.mode & 0o644) };
}

function readLink(path: Buffer): Buffer {
  return bytesOf(fs.readlinkSync(path).replaceAll("\\", "/"));
}

/** Windows would read a backslash, a colon or a first slash as leading somewhere else. */
function makeLink(target: Buffer, path: Buffer, leadsToDirectory?: boolean): void {
  if (!isUtf8(target) || /^\/|[\\:]/.test(`${target}`))
    throw new FsError("EINVAL", `Windows cannot hold a link to ${textOf(target)}`);
  try {
    fs.symlinkSync(`${target}`, `${path}`, leadsToDirectory ? "dir" : "file");
    // Wine reports success, and makes nothing.
    if (readLink(path).equals(target)) return;
    removeIfThere(`${path}`);
  } catch (error) {
    ignoring("EPERM", "ENOENT")(error);
  }
  throw new FsError("EPERM", "Windows did not make the symbolic link; turn on Developer Mode");
}

/** Windows does not replace a read-only file. */
function rename(from: Buffer, to: Buffer): void {
  const old = fs.lstatSync(to, { throwIfNoEntry: false });
  const isReadOnly = old?.isFile() && !(old.mode & 0o200);
  if (isReadOnly) fs.chmodSync(to, 0o666);
  try {
    fs.renameSync(from, to);
  } catch (error) {
    if (isReadOnly) fs.chmodSync(to, 0o444);
    throw error;
  }
}

export const windows: System = {
  ...generic,
  ignoresCase: true,
  hasDirectoryLinks: true,
  rename,
  canReplaceOpenFile: false,
  withSlashes,
  driveLength: (path) => DRIVE.exec(path)?.[0].length ?? 0,
  isDevicePath: (path) => /^[\\/]{2}[?.][\\/][^\\/]+$/.test(path),
  faultInName,
  tryLock,
  makeSparse,
  // Windows syncs only what is open for writing.
  openToSync: (path) => fs.openSync(path, "r+"),
  stat,
  readLink,
  makeLink,
};
