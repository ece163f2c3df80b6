/** The kernel's FUSE protocol, version 7.39: the messages that we use, and their flags. */
import { i32, i64, paddedTime, struct, u16, u32, u64 } from "../../encoding/struct.js";

export const PROTOCOL = { major: 7, minor: 39 };

export const OPCODE = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  readlink: 5,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rmdir: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  setxattr: 21,
  getxattr: 22,
  listxattr: 23,
  removexattr: 24,
  init: 26,
  opendir: 27,
  readdir: 28,
  releasedir: 29,
  fsyncdir: 30,
  interrupt: 36,
  destroy: 38,
  ioctl: 39,
  batchForget: 42,
  fallocate: 43,
  readdirplus: 44,
  rename2: 45,
  lseek: 46,
  syncfs: 50,
  tmpfile: 51,
  statx: 52,
};

/** ASYNC_DIO is left out: with it the kernel forgets to sync, and can keep stale pages. */
export const INIT_FLAG = {
  asyncRead: 1 << 0,
  exportSupport: 1 << 4,
  bigWrites: 1 << 5,
  dontMask: 1 << 6,
  ioctlDirectories: 1 << 11,
  readdirPlus: 1 << 13,
  writebackCache: 1 << 16,
  parallelDirops: 1 << 18,
  posixAcl: 1 << 20,
  maxPages: 1 << 22,
  cacheSymlinks: 1 << 23,
  handleKillprivV2: 1 << 28,
  setxattrExtended: 1 << 29,
  extended: 1 << 30,
};
export const INIT_FLAG2 = { directIoAllowMmap: 1 << 4, allowIdmap: 1 << 8 };

export const SET = {
  mode: 1 << 0,
  uid: 1 << 1,
  gid: 1 << 2,
  size: 1 << 3,
  atime: 1 << 4,
  mtime: 1 << 5,
  atimeNow: 1 << 7,
  mtimeNow: 1 << 8,
  ctime: 1 << 10,
  killPrivileges: 1 << 11,
};

export const OPEN_FLAG = { directIo: 1, keepCache: 2 };
export const WRITE_FLAG = { fromPageCache: 1, killPrivileges: 4 };
export const RENAME_FLAG = { noReplace: 1, exchange: 2, whiteout: 4 };
export const FALLOCATE_FLAG = { keepSize: 1, punchHole: 2, zeroRange: 16 };
export const SETXATTR_KILL_SETGID = 1;
export const IOCTL_32_BIT = 8;
export const SEEK_DATA = 3;
export const GETATTR_OF_OPEN_FILE = 1;
export const NOTIFY_INVALIDATE_INODE = 2;
export const NOTIFY_INVALIDATE_ENTRY = 3;
/** The fields of stat(2), and the birth time. */
export const STATX_MASK = 0xfff;

export const MAX_TRANSFER = 1024 * 1024;

export const InHeader = struct({
  length: 4,
  opcode: u32,
  unique: u64,
  node: u64,
  uid: u32,
  gid: u32,
  pid: u32,
  unused: 4,
});
export const OutHeader = struct({ length: u32, error: i32, unique: u64 });

export const InitIn = struct({
  major: u32,
  minor: u32,
  maxReadahead: u32,
  flags: u32,
  flags2: u32,
});
export const InitOut = struct({
  major: u32,
  minor: u32,
  maxReadahead: u32,
  flags: u32,
  maxBackground: u16,
  congestionThreshold: u16,
  maxWrite: u32,
  timeGranularity: u32,
  maxPages: u16,
  mapAlignment: 2,
  flags2: u32,
  unused: 28,
});

const stamps = {
  atime: i64,
  mtime: i64,
  ctime: i64,
  atimeNsec: u32,
  mtimeNsec: u32,
  ctimeNsec: u32,
};

export const Attr = struct({
  number: u64,
  size: u64,
  sectors: u64,
  ...stamps,
  mode: u32,
  links: u32,
  uid: u32,
  gid: u32,
  rdev: u32,
  blockSize: u32,
  flags: 4,
});
export const AttrOut = struct({ validSeconds: u64, validNanoseconds: u32, unused: 4, attr: Attr });
export const EntryOut = struct({
  node: u64,
  generation: u64,
  entryValidSeconds: u64,
  attrValidSeconds: u64,
  entryValidNanoseconds: u32,
  attrValidNanoseconds: u32,
  attr: Attr,
});

export const StatxOut = struct({
  validSeconds: u64,
  unused: 24,
  mask: u32,
  blockSize: u32,
  attributes: u64,
  links: u32,
  uid: u32,
  gid: u32,
  mode: u32,
  number: u64,
  size: u64,
  sectors: u64,
  attributesMask: u64,
  atime: paddedTime,
  birthtime: paddedTime,
  ctime: paddedTime,
  mtime: paddedTime,
  rdevMajor: u32,
  rdevMinor: u32,
  spare: 120,
});

export const SetattrIn = struct({
  valid: u32,
  handle: 12,
  size: u64,
  lockOwner: 8,
  ...stamps,
  mode: u32,
  unused: 4,
  uid: u32,
  gid: u32,
});

export const ForgetIn = struct({ count: u64 });
export const BatchForgetIn = struct({ count: u32, unused: 4 });
export const ForgetOne = struct({ node: u64, count: u64 });
export const MknodIn = struct({ mode: u32, rdev: u32, umask: u32, unused: 4 });
export const MkdirIn = struct({ mode: u32, umask: u32 });
export const CreateIn = struct({ flags: 4, mode: u32, umask: u32 });
export const RenameIn = struct({ newParent: u64 });
export const Rename2In = struct({ newParent: u64, flags: u32, unused: 4 });
export const LinkIn = struct({ node: u64 });
/** STATX begins in the same way. */
export const GetattrIn = struct({ flags: u32 });
export const OpenIn = struct({ flags: u32 });
export const OpenOut = struct({ handle: 8, flags: u32, unused: 4 });
export const ListIn = struct({ handle: 8, position: u64, size: u32 });
/** Of READ and WRITE. */
export const TransferIn = struct({
  handle: 8,
  offset: u64,
  size: u32,
  flags: u32,
  lockOwner: 8,
  openFlags: u32,
  unused: 4,
});
/** Of WRITE, and of the extended attribute calls that ask only for a size. */
export const Size = struct({ size: u32, unused: 4 });
export const SetxattrIn = struct({ size: u32, flags: u32 });
/** What follows it, once the kernel has agreed to SETXATTR_EXT. */
export const SetxattrMore = struct({ flags: u32, unused: 4 });
export const FallocateIn = struct({ handle: 8, offset: u64, length: u64, mode: u32 });
export const IoctlIn = struct({
  handle: 8,
  flags: u32,
  command: u32,
  argument: 8,
  inSize: u32,
  outSize: u32,
});
export const IoctlOut = struct({ result: i32, unused: 12 });
export const Xflags = struct({ given: u32, extents: 8, project: u32, unused: 12 });
export const TrimRange = struct({ start: u64, length: u64, least: u64 });
export const LseekIn = struct({ handle: 8, offset: i64, whence: u32 });
export const LseekOut = struct({ offset: u64 });
export const Dirent = struct({ number: u64, next: u64, nameLength: u32, type: u32 });
export const InvalidateInode = struct({ node: u64, offset: i64, length: i64 });
export const InvalidateEntry = struct({ parent: u64, nameLength: u32, flags: 4 });
export const StatfsOut = struct({
  blocks: u64,
  bfree: u64,
  bavail: u64,
  files: u64,
  ffree: u64,
  bsize: u32,
  namemax: u32,
  frsize: u32,
  unused: 28,
});
