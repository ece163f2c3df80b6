/**
 * Linux file metadata that Node cannot reach: extended attributes, special files, and times to
 * the nanosecond. None of these calls follows a final symbolic link.
 */
import { cFunction, checked, cString, lazy } from "./libc.js";

export interface Time {
  /** Seconds since 1970, negative before it. */
  sec: number;
  /** Nanoseconds after that second, 0 to 999,999,999. */
  nsec: number;
}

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
const utimensat = cFunction("utimensat", () => ["int", "int", "void *", "void *", "int"]);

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
 * The bytes of a `struct statx`, until the next call here. Node makes this system call itself, past
 * the C library, where fakeroot cannot give its own answers.
 */
export function statxOf(path: Path, follow: boolean): Buffer {
  checked(
    statx()(AT_FDCWD, cString(path), follow ? 0 : AT_SYMLINK_NOFOLLOW, STATX_BASIC, scratch()),
  );
  return scratch();
}

export function makeNode(path: Path, mode: number, rdev: number): void {
  checked(mknod()(cString(path), mode, rdev));
}

export function setTimes(path: Path, atime: Time, mtime: Time): void {
  const times = BigInt64Array.of(
    BigInt(atime.sec),
    BigInt(atime.nsec),
    BigInt(mtime.sec),
    BigInt(mtime.nsec),
  );
  checked(utimensat()(AT_FDCWD, cString(path), times, AT_SYMLINK_NOFOLLOW));
}
