/** The fixed header that begins each member of a tar archive. Its names are bytes, not text. */

import { FsError } from "../../device/errors.js";
import { bytes, struct, u8, type ValueOf } from "../../encoding/struct.js";
import { TYPE } from "../../format/inode.js";

export const BLOCK = 512;
export const NAME_BYTES = 100;
export const TYPE_FLAGS: Record<string, number> = {
  0: TYPE.file,
  1: TYPE.file,
  2: TYPE.symlink,
  3: TYPE.characterDevice,
  4: TYPE.blockDevice,
  5: TYPE.directory,
  6: TYPE.fifo,
  7: TYPE.file,
  S: TYPE.file,
  D: TYPE.directory,
};

const SHORT = 8;
export const LONG = 12;
const POSIX_MAGIC = "ustar";

const Header = struct({
  name: bytes(NAME_BYTES),
  mode: bytes(SHORT),
  uid: bytes(SHORT),
  gid: bytes(SHORT),
  size: bytes(LONG),
  mtime: bytes(LONG),
  checksum: bytes(SHORT),
  flag: u8,
  link: bytes(NAME_BYTES),
  magic: bytes(8),
  ownerNames: 64,
  major: bytes(SHORT),
  minor: bytes(SHORT),
  prefix: bytes(155),
  unused: 12,
});
export type Header = ValueOf<typeof Header>;

/** GNU's own formats have no prefix. A sparse file's map begins there, and goes on in blocks. */
export const SparseHeader = struct({
  common: Header.offsets.prefix,
  timesAndVolume: 41,
  map: bytes(4 * 2 * LONG),
  hasMore: u8,
  realSize: bytes(LONG),
});
export const SparseBlock = struct({ map: bytes(21 * 2 * LONG), hasMore: u8 });

export function malformed(what: string): FsError {
  return new FsError("EINVAL", `the archive is damaged: ${what}; make or fetch it again`);
}

/** How much of an archive `length` bytes take. */
export function padded(length: number): number {
  return Math.ceil(length / BLOCK) * BLOCK;
}

export function textIn(field: Buffer): Buffer {
  const end = field.indexOf(0);
  return end < 0 ? field : field.subarray(0, end);
}

/** Octal, or two's complement in base 256 after a first byte of 0x80 or 0xff. Otherwise NaN. */
export function numberIn(field: Buffer): number {
  if (field[0] === 0x80 || field[0] === 0xff)
    return field.subarray(1).reduce((sum, byte) => sum * 256 + byte, field[0] === 0xff ? -1 : 0);
  const digits = /^\0? *([0-7]*)(?:[ \0]|$)/.exec(field.toString("latin1"))?.[1];
  return digits === undefined ? Number.NaN : Number.parseInt(digits || "0", 8);
}

export function fitsInOctal(value: number, length = SHORT): boolean {
  return value < 8 ** (length - 1);
}

function fieldOf(value: number, length = SHORT): Buffer {
  return fitsInOctal(value, length)
    ? Buffer.from(value.toString(8).padStart(length - 1, "0"))
    : Buffer.from(`80${value.toString(16).padStart(2 * (length - 1), "0")}`, "hex");
}

/** The checksum counts its own field as spaces. */
function sumOf(block: Uint8Array | Int8Array): number {
  const at = Header.offsets.checksum;
  let sum = 0;
  for (let index = 0; index < BLOCK; index++)
    sum += index >= at && index < at + SHORT ? 0x20 : block[index]!;
  return sum;
}

/** Undefined if the block is no header. Some old programs summed the bytes as signed. */
export function decodeHeader(block: Buffer): Header | undefined {
  if (block.length < BLOCK) return undefined;
  const header = Header.read(block, 0);
  const checksum = numberIn(header.checksum);
  return checksum === sumOf(block) || checksum === sumOf(new Int8Array(block.subarray(0, BLOCK)))
    ? header
    : undefined;
}

export function isPosix({ magic }: Header): boolean {
  return textIn(magic).toString() === POSIX_MAGIC;
}

export function pathIn(header: Header): Buffer {
  const [prefix, name] = [textIn(header.prefix), textIn(header.name)];
  return prefix.length > 0 && isPosix(header)
    ? Buffer.concat([prefix, Buffer.from("/"), name])
    : name;
}

type Numbers = Partial<
  Record<"mode" | "uid" | "gid" | "size" | "mtime" | "major" | "minor", number>
>;

/** Names that are too long are cut short. */
export function encodeHeader(flag: string, name: Buffer, link: Buffer, numbers: Numbers): Buffer {
  const { mode = 0o644, uid = 0, gid = 0, size = 0, mtime = 0, major = 0, minor = 0 } = numbers;
  const block = Header.encode({
    name,
    mode: fieldOf(mode),
    uid: fieldOf(uid),
    gid: fieldOf(gid),
    size: fieldOf(size, LONG),
    mtime: fieldOf(mtime, LONG),
    checksum: fieldOf(0),
    flag: flag.charCodeAt(0),
    link,
    magic: Buffer.from(`${POSIX_MAGIC}\x0000`),
    major: fieldOf(major),
    minor: fieldOf(minor),
    prefix: Buffer.alloc(0),
  });
  block.set(fieldOf(sumOf(block)), Header.offsets.checksum);
  return block;
}
