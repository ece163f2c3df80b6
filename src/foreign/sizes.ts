/** How far another filesystem reaches, for a disk that has no partition table to tell. */
import { u8, u16, u32, u64 } from "../encoding/struct.js";

const EXT = 1024;
const BTRFS = 64 * 1024;
const ISO = 32 * 1024;

/** By a word of the name in `signatures.ts`. Each reads the first 68 KiB of the filesystem. */
const SIZES: Record<string, (head: Buffer) => number> = {
  ext4: (head) => {
    const isWide = u32.read(head, EXT + 0x60) & 0x80;
    const blocks = u32.read(head, EXT + 4) + (isWide ? u32.read(head, EXT + 0x150) * 2 ** 32 : 0);
    return blocks * 2 ** (10 + u32.read(head, EXT + 24));
  },
  XFS: (head) => head.readUInt32BE(4) * Number(head.readBigUInt64BE(8)),
  btrfs: (head) => u64.read(head, BTRFS + 0xd1),
  F2FS: (head) => u64.read(head, 1024 + 36) * 2 ** u32.read(head, 1024 + 16),
  EROFS: (head) => u32.read(head, 1024 + 36) * 2 ** u8.read(head, 1024 + 12),
  squashfs: (head) => u64.read(head, 40),
  FAT: (head) => u16.read(head, 11) * (u16.read(head, 19) || u32.read(head, 32)),
  exFAT: (head) => u64.read(head, 72) * 2 ** u8.read(head, 108),
  NTFS: (head) => u16.read(head, 11) * (u64.read(head, 40) + 1),
  ISO: (head) => u32.read(head, ISO + 80) * u16.read(head, ISO + 128),
  swap: (head) => (u32.read(head, 1028) + 1) * 4096,
};

/** In bytes; 0 if that is not known. */
export function foreignSize(what: string, head: Buffer): number {
  const kind = what.split(" ").find((word) => Object.hasOwn(SIZES, word));
  return kind ? SIZES[kind]!(head) : 0;
}
