/** Recognises what a file holds when that is no volume of ours, so that nobody formats over it. */
import { type Device, isZero, readBlock, SECTOR_SIZE } from "../device/device.js";
import type { Thread } from "../threads/thread.js";
import { struct, u8, u16, u32, u64 } from "./struct.js";

/** What it is, where its mark lies, the mark, and what to do about it. */
const MARKS: [what: string, at: number, mark: string, remedy?: string][] = [
  ["a gzip file", 0, "\x1f\x8b", "unpack it with gunzip first"],
  ["an xz file", 0, "\xfd7zXZ", "unpack it with unxz first"],
  ["a zstd file", 0, "\x28\xb5\x2f\xfd", "unpack it with unzstd first"],
  ["a bzip2 file", 0, "BZh", "unpack it with bunzip2 first"],
  ["a zip archive", 0, "PK\x03\x04"],
  ["a tar archive", 257, "ustar", "tar can read it"],
  ["a qcow2 disk image", 0, "QFI\xfb", "`qemu-img convert -O raw` makes a plain copy of it"],
  ["a VMDK disk image", 0, "KDMV", "`qemu-img convert -O raw` makes a plain copy of it"],
  ["a LUKS container", 0, "LUKS\xba\xbe", "open it with cryptsetup first"],
  ["an SQLite database", 0, "SQLite format 3"],
  ["a squashfs filesystem", 0, "hsqs"],
  ["an XFS filesystem", 0, "XFSB"],
  ["an NTFS filesystem", 3, "NTFS    "],
  ["an exFAT filesystem", 3, "EXFAT   "],
  ["a FAT filesystem", 54, "FAT1"],
  ["a FAT filesystem", 82, "FAT32"],
  ["an ext2, ext3 or ext4 filesystem", 1080, "\x53\xef"],
  ["swap space", 4086, "SWAPSPACE2"],
  ["an ISO 9660 filesystem", 32769, "CD001"],
  ["a btrfs filesystem", 65600, "_BHRfS_M"],
];
const HEAD_BYTES = 68 * 1024;

const MBR = { entriesAt: 446, entries: 4, markAt: 510, mark: 0xaa55, extended: [0x05, 0x0f, 0x85] };
const MbrEntry = struct({ boot: 4, type: u8, end: 3, first: u32, count: u32 });
const GptHeader = struct({ before: 72, firstEntry: u64, entries: u32, entrySize: u32 });
const GptEntry = struct({ names: 32, first: u64, last: u64 });
const MAX_LOGICAL_PARTITIONS = 128;

/** In bytes. */
export interface Partition {
  offset: number;
  size: number;
}

function headOf(device: Device): Thread<Buffer> {
  return readBlock(device, 0, Math.min(HEAD_BYTES, device.size));
}

function mbrEntries(sector: Buffer) {
  if (u16.read(sector, MBR.markAt) !== MBR.mark) return [];
  return Array.from({ length: MBR.entries }, (_, index) =>
    MbrEntry.read(sector, MBR.entriesAt + index * MbrEntry.size),
  ).filter(({ type, first, count }) => type !== 0 && first > 0 && count > 0);
}

/** The partitions of a GPT or MBR table at the start of a device, if there is one. */
export function* partitionsOf(device: Device): Thread<Partition[]> {
  if (device.size < 2 * SECTOR_SIZE) return [];
  const head = yield* headOf(device);
  const found: Partition[] = [];
  const add = (first: number, count: number) =>
    found.push({ offset: first * SECTOR_SIZE, size: count * SECTOR_SIZE });
  if (head.toString("latin1", SECTOR_SIZE, SECTOR_SIZE + 8) === "EFI PART") {
    const { firstEntry, entries, entrySize } = GptHeader.read(head, SECTOR_SIZE);
    for (let index = 0; index < Math.min(entries, HEAD_BYTES / GptEntry.size); index++) {
      const { first, last } = GptEntry.read(head, firstEntry * SECTOR_SIZE + index * entrySize);
      if (first > 0) add(first, last + 1 - first);
    }
    return found;
  }
  for (const { type, first, count } of mbrEntries(head)) {
    if (!MBR.extended.includes(type)) add(first, count);
    // An extended partition is a chain of tables: each has one partition, and leads to the next.
    let table = MBR.extended.includes(type) ? first : Number.POSITIVE_INFINITY;
    while ((table + 1) * SECTOR_SIZE <= device.size && found.length < MAX_LOGICAL_PARTITIONS) {
      const [logical, link] = mbrEntries(yield* readBlock(device, table, SECTOR_SIZE));
      if (logical) add(table + logical.first, logical.count);
      table = link ? first + link.first : Number.POSITIVE_INFINITY;
    }
  }
  return found;
}

/** What a device holds, if that is something known, and what to do about it. */
export function* identify(device: Device): Thread<{ what: string; remedy: string } | undefined> {
  if (device.size === 0) return undefined;
  const head = yield* headOf(device);
  const known = MARKS.find(
    ([, at, mark]) => head.toString("latin1", at, at + mark.length) === mark,
  );
  if (known) return { what: known[0], remedy: known[3] ?? "use the tools that are made for that" };
  const offsets = (yield* partitionsOf(device)).map(({ offset }) => offset).join(", ");
  if (!offsets) return undefined;
  return {
    what: "a partitioned disk",
    remedy: `give --offset with the start of a partition (${offsets})`,
  };
}

/** What to say of a device that has no superblock. Only a blank one is offered to mkfs. */
export function* adviceOn(device: Device): Thread<string> {
  const known = yield* identify(device);
  if (known) return `it is ${known.what}; ${known.remedy}`;
  if ("offset" in device && device.offset) return "no volume starts at that offset; check it";
  const isBlank = device.size === 0 || isZero(yield* headOf(device));
  return isBlank ? "make one with `pintosfs mkfs`" : "it holds other data; check the path";
}
