/** System calls that Node lacks, for tests. Each throws an error with a `code`, as Node's do. */
import { closeSync, openSync } from "node:fs";
import { checked, koffi } from "../../dist/host/linux/libc.js";

const libc = koffi().load(null);

function call(signature) {
  const native = libc.func(signature);
  return (...args) => checked(native(...args));
}

const AT_FDCWD = -100;
const renameat2 = call("int renameat2(int, const char *, int, const char *, uint)");
const linkat = call("int linkat(int, const char *, int, const char *, int)");
const mmap = libc.func("intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)");
const msync = call("int msync(intptr_t, size_t, int)");
const munmap = call("int munmap(intptr_t, size_t)");
const copyIn = libc.func("memcpy", "void", ["intptr_t", "void *", "size_t"]);
const copyOut = libc.func("memcpy", "void", ["void *", "intptr_t", "size_t"]);
const fadvise = call("int posix_fadvise(int, int64_t, int64_t, int)");
const fcntl = call("int fcntl(int, int, void *)");

export const FALLOC = { keepSize: 1, punchHole: 3, collapse: 8, zeroRange: 16 };
export const SEEK = { data: 3, hole: 4 };
export const RENAME = { noReplace: 1, exchange: 2 };
export const O_TMPFILE = 0o20200000;

export const fallocate = call("int fallocate(int, int, int64_t, int64_t)");
export const lseek = call("int64_t lseek(int, int64_t, int)");
export const flock = call("int flock(int, int)");
export const setxattr = call("int lsetxattr(const char *, const char *, void *, size_t, int)");
export const getxattr = call("int lgetxattr(const char *, const char *, void *, size_t)");
export const removexattr = call("int lremovexattr(const char *, const char *)");
export const rename2 = (from, to, flags) => renameat2(AT_FDCWD, from, AT_FDCWD, to, flags);
export const linkDescriptor = (fd, to) =>
  linkat(AT_FDCWD, `/proc/self/fd/${fd}`, AT_FDCWD, to, 0x400);
export const dropPageCache = (fd) => fadvise(fd, 0, 0, 4);

/** Takes a write lock on a range, for this open file. */
export function lockRange(fd, start, length) {
  fcntl(fd, 37, BigInt64Array.of(1n, BigInt(start), BigInt(length), 0n));
}

/** Reads into `bytes`, or writes them, through a shared mapping. */
export function throughMapping(fd, position, bytes, direction, { sync = true, whileMapped } = {}) {
  const skip = position % 4096;
  const length = skip + bytes.length;
  const address = checked(mmap(0, length, 3, 1, fd, position - skip));
  if (direction === "write") copyIn(address + skip, bytes, bytes.length);
  else copyOut(bytes, address + skip, bytes.length);
  if (direction === "write" && sync) msync(address, length, 4);
  whileMapped?.();
  munmap(address, length);
  return bytes;
}

const nameToHandle = call("int name_to_handle_at(int, const char *, void *, void *, int)");
const openHandle = call("int open_by_handle_at(int, void *, int)");

/** A `struct file_handle`, as an NFS server keeps it. */
export function handleOf(path) {
  const handle = Buffer.alloc(136);
  handle.writeUInt32LE(128);
  nameToHandle(AT_FDCWD, path, handle, Buffer.alloc(4), 0);
  return handle;
}

export function openByHandle(mountPoint, handle) {
  const root = openSync(mountPoint, "r");
  try {
    return openHandle(root, handle, 0);
  } finally {
    closeSync(root);
  }
}
