/**
 * Linux file metadata that Node cannot reach: extended attributes, special files, and times to
 * the nanosecond. None of these calls follows a final symbolic link.
 */
import { paddedTime, struct } from "../../encoding/struct.js";
import type { Time } from "../../encoding/time.js";
import { cFunction, checked, cString, lastErrno, lazy } from "./libc.js";

type Path = string | Buffer;

const XATTR_MAX = 65536;
const STATX_BASIC = 0x7ff;
const AT_FDCWD = -100;
const AT_SYMLINK_NOFOLLOW = 0x100;

const llistxattr = cFunction("llistxattr", () => ["int", "void *", "void *", "size_t"]);
const lgetxattr = cFunction("lgetxattr", () => ["int", "void *", "void *", "void *", "size_t"]);
const lsetxattr = cFunction("lsetxattr", () => [
  "int",
  ...["void *", "void *", "void *", "size_t", "int"],
]);
const statx = cFunction("statx", () => ["int", "int", "void *", "int", "uint", "void *"]);
const mknod = cFunction("mknod", () => ["int", "void *", "uint", "uint64"]);
const xmknod = cFunction("__xmknod", () => ["int", "int", "void *", "uint", "void *"]);
const utimensat = cFunction("utimensat", () => ["int", "int", "void *", "void *", "int"]);

const Times = struct({ atime: paddedTime, mtime: paddedTime });

const scratch = lazy(() => Buffer.allocUnsafe(XATTR_MAX));

/** Splits a list of NUL-terminated strings. */
export function splitStrings(list: Buffer): Buffer[] {
  const strings: Buffer[] = [];
  for (let at = 0, end = list.indexOf(0); end >= 0; at = end + 1, end = list.indexOf(0, at)) {
    strings.push(list.subarray(at, end));
  }
  return strings;
}

export function listXattrs(path: Path): Buffer[] {
  if (checked(llistxattr()(cString(path), null, 0)) === 0) return [];
  const list = Buffer.allocUnsafe(XATTR_MAX);
  return splitStrings(list.subarray(0, checked(llistxattr()(cString(path), list, list.length))));
}

export function getXattr(path: Path, name: Path): Buffer {
  const value = scratch();
  const size = checked(lgetxattr()(cString(path), cString(name), value, value.length));
  return Buffer.from(value.subarray(0, size));
}

export function setXattr(path: Path, name: Path, value: Buffer): void {
  checked(lsetxattr()(cString(path), cString(name), value, value.length, 0));
}

/**
 * The bytes of a `struct statx`, until the next call here; undefined where there is no such call,
 * or a sandbox forbids it. Node makes it itself, past the C library, where fakeroot cannot answer.
 */
export function statxOf(path: Path, follow: boolean): Buffer | undefined {
  const flags = follow ? 0 : AT_SYMLINK_NOFOLLOW;
  if (statx()(AT_FDCWD, cString(path), flags, STATX_BASIC, scratch()) === 0) return scratch();
  if (!["ENOSYS", "EPERM", "ENOTSUP", "EOPNOTSUPP"].includes(lastErrno())) checked(-1);
  return undefined;
}

export function makeNode(path: Path, mode: number, rdev: number): void {
  if (mknod()(cString(path), mode, rdev) === 0) return;
  // Before version 2.33, glibc has it only under this name.
  if (lastErrno() !== "ENOSYS") checked(-1);
  checked(xmknod()(0, cString(path), mode, BigUint64Array.of(BigInt(rdev))));
}

export function setTimes(path: Path, atime: Time, mtime: Time): void {
  const times = Times.encode({ atime, mtime });
  checked(utimensat()(AT_FDCWD, cString(path), times, AT_SYMLINK_NOFOLLOW));
}
