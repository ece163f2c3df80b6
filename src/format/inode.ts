/**
 * An inode is one block:
 *
 *     fields | extended attributes (a sixteenth of the block) | body
 *
 * The body holds small contents themselves, or else pointers: direct ones, then one indirect, one
 * doubly indirect and one triply indirect.
 */
import { struct, time, u32, u64, type ValueOf } from "../encoding/struct.js";

export const INODE_MAGIC = 0x444f4e49;

export const FLAG = {
  /** The body holds contents, not pointers. */
  inline: 1,
  /** The inode is on the orphan list. */
  orphan: 2,
};

/** What chattr(1) sets, by Linux's numbers. */
export const ATTRIBUTE = { immutable: 0x10, appendOnly: 0x20, noDump: 0x40, noAccessTime: 0x80 };

export const InodeFields = struct({
  magic: u32,
  number: u32,
  generation: u32,
  mode: u32,
  uid: u32,
  gid: u32,
  links: u32,
  flags: u32,
  size: u64,
  /** Blocks of contents and of pointers. */
  blocks: u32,
  rdev: u32,
  atime: time,
  mtime: time,
  ctime: time,
  birthtime: time,
  /** In a directory, the entries other than `.` and `..`. */
  entryCount: u32,
  xattrBytes: u32,
  orphanLinks: 8,
  attributes: u32,
});
export type Inode = ValueOf<typeof InodeFields>;

/** Apart from the fields, because an inode's neighbours change these without taking its lock. */
export const OrphanLinks = struct({ previous: u32, next: u32 });
export const ORPHAN_LINKS_AT = InodeFields.offsets.orphanLinks;

export const XATTRS_AT = 128;
export const XATTR_MAX_BLOCKS = 8;
export const POINTER_SIZE = u32.size;
export const INDIRECT_LEVELS = 3;
/** Added to the pointer to a block that was set aside but never written, and reads as zeros. */
export const UNWRITTEN = 2 ** 31;

export const LINK_MAX = 65000;
export const TARGET_MAX = 4095;

/** The file types, as in the top bits of Linux's `st_mode`. */
export const TYPE = {
  fifo: 0o010000,
  characterDevice: 0o020000,
  directory: 0o040000,
  blockDevice: 0o060000,
  file: 0o100000,
  symlink: 0o120000,
  socket: 0o140000,
};
export const PERMISSIONS = 0o7777;
export const SETUID = 0o4000;
export const SETGID = 0o2000;
export const GROUP_EXECUTE = 0o010;

export function typeOf({ mode }: { mode: number }): number {
  return mode & 0o170000;
}

const KNOWN_TYPES = Object.values(TYPE);

export function hasKnownType(inode: { mode: number }): boolean {
  return KNOWN_TYPES.includes(typeOf(inode));
}

export function isDirectory(inode: { mode: number }): boolean {
  return typeOf(inode) === TYPE.directory;
}

export function isInline(inode: Inode): boolean {
  return (inode.flags & FLAG.inline) !== 0;
}

/** The numbers that follow from a block size. */
export class InodeShape {
  readonly xattrRoom: number;
  readonly bodyAt: number;
  readonly bodySize: number;
  readonly directPointers: number;
  readonly pointersPerBlock: number;
  /** How many blocks of a file lie behind a pointer, for each depth of pointers beneath it. */
  readonly spans: number[];
  readonly maxBlocks: number;
  readonly maxSize: number;

  constructor(readonly blockSize: number) {
    this.xattrRoom = blockSize / 16;
    this.bodyAt = XATTRS_AT + this.xattrRoom;
    this.bodySize = blockSize - this.bodyAt;
    this.directPointers = this.bodySize / POINTER_SIZE - INDIRECT_LEVELS;
    this.pointersPerBlock = blockSize / POINTER_SIZE;
    this.spans = Array.from({ length: INDIRECT_LEVELS + 1 }, (_, depth) =>
      Math.round(this.pointersPerBlock ** depth),
    );
    this.maxBlocks = this.firstIndex(INDIRECT_LEVELS + 1);
    this.maxSize = this.maxBlocks * blockSize;
  }

  /** The first block of a file that lies behind `depth` blocks of pointers (1 or more). */
  firstIndex(depth: number): number {
    let index = this.directPointers;
    for (let level = 1; level < depth; level++) index += this.spans[level]!;
    return index;
  }

  /** How many blocks it takes to hold `size` bytes. */
  blocksFor(size: number): number {
    return Math.ceil(size / this.blockSize);
  }

  xattrBlocks({ xattrBytes }: { xattrBytes: number }): number {
    return xattrBytes > this.xattrRoom ? this.blocksFor(xattrBytes) : 0;
  }

  /** The numbers of those blocks, from the inode's own. */
  xattrPointers(inode: Inode, data: Buffer): number[] {
    return Array.from({ length: this.xattrBlocks(inode) }, (_, index) =>
      u32.read(data, XATTRS_AT + index * POINTER_SIZE),
    );
  }

  /** What is wrong with the fields that were read from block `number`, if anything. */
  faultOf(inode: Inode, number: number): string | undefined {
    if (inode.magic !== INODE_MAGIC || inode.number !== number) return "is not an inode";
    if (inode.mode > 0xffff || inode.flags > FLAG.inline + FLAG.orphan) return "has unknown flags";
    if (inode.xattrBytes > XATTR_MAX_BLOCKS * this.blockSize) return "has oversized attributes";
    if (Math.max(inode.atime.nsec, inode.mtime.nsec, inode.ctime.nsec) >= 1e9) {
      return "has an impossible time";
    }
    if (isInline(inode) && inode.blocks > 0) return "has both inline contents and blocks";
    return this.hasSoundSize(inode) ? undefined : "has an impossible type or size";
  }

  private hasSoundSize(inode: Inode): boolean {
    const { size } = inode;
    switch (typeOf(inode)) {
      case TYPE.file:
        return size <= this.maxSize;
      case TYPE.directory:
        return (
          size > 0 && size % this.blockSize === 0 && size / this.blockSize <= (inode.blocks || 1)
        );
      case TYPE.symlink:
        return size > 0 && size <= TARGET_MAX;
      default:
        return size === 0 && hasKnownType(inode);
    }
  }
}

/** `rdev` is packed as in Linux: the minor number's low byte, the major, then the minor's rest. */
export function deviceNumbers({ rdev }: { rdev: number }): [major: number, minor: number] {
  return [(rdev >>> 8) & 0xfff, (rdev & 0xff) | ((rdev >>> 12) & 0xfff00)];
}

export function packDevice(major: number, minor: number): number {
  return (((major & 0xfff) << 8) | (minor & 0xff) | ((minor & 0xfff00) << 12)) >>> 0;
}

export interface NewInode {
  mode: number;
  uid: number;
  gid: number;
  rdev?: number;
}

export function blankInode(number: number, spec: NewInode, now: Inode["atime"]): Inode {
  return {
    magic: INODE_MAGIC,
    number,
    generation: 0,
    mode: spec.mode,
    uid: spec.uid,
    gid: spec.gid,
    links: 1,
    flags: 0,
    size: 0,
    blocks: 0,
    rdev: spec.rdev ?? 0,
    atime: now,
    mtime: now,
    ctime: now,
    birthtime: now,
    entryCount: 0,
    xattrBytes: 0,
    attributes: 0,
  };
}
