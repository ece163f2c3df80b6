/**
 * Reads MBR and GPT partition tables.
 *
 * It finds every partition of these tables that Linux does. A table that is overlooked protects
 * nobody, so it also takes a GPT with good checksums that Linux would pass over: one that has only
 * its backup left, has lost its MBR, was made for another sector size, or whose disk was cut short.
 */

import { type Device, isZero, SECTOR_SIZE } from "../device/device.js";
import { readRange } from "../device/read-range.js";
import { crc32 } from "../encoding/crc32.js";
import { bytes, struct, u8, u16, u32, u64, type ValueOf } from "../encoding/struct.js";
import type { Thread } from "../threads/thread.js";

/** In bytes. */
export interface Extent {
  offset: number;
  size: number;
}

/** No extent reaches past the end of the device. */
export interface PartitionTable {
  kind: "MBR" | "GPT";
  sectorSize: number;
  /** An extended partition is not among them, but the logical partitions in it are. */
  partitions: Extent[];
  /** Where the table itself lies. */
  reserved: Extent[];
}

const SECTOR_SIZES = [512, 4096, 1024, 2048];

const MBR = {
  entriesAt: 446,
  entries: 4,
  markAt: 510,
  mark: 0xaa55,
  bootFlags: [0, 0x80],
  extendedTypes: [0x05, 0x0f, 0x85],
  gptType: 0xee,
  /** Far more than the 255 partitions that Linux shows. */
  maxLinks: 1024,
};
const MbrEntry = struct({ boot: u8, start: 3, type: u8, end: 3, first: u32, count: u32 });
type MbrEntry = ValueOf<typeof MbrEntry>;
/** How FAT, NTFS and exFAT begin. Their first sector ends with the same mark as an MBR. */
const BootSector = struct({ jump: 3, name: bytes(8), sectorSize: u16 });

const GPT = { mark: Buffer.from("EFI PART"), primary: 1, maxArrayBytes: 4 * 1024 * 1024 };
const GptHeader = struct({
  mark: bytes(8),
  revision: 4,
  headerSize: u32,
  checksum: u32,
  unused: 4,
  ownSector: u64,
  otherSector: u64,
  firstUsable: u64,
  lastUsable: u64,
  diskId: 16,
  arraySector: u64,
  entries: u32,
  entrySize: u32,
  arrayChecksum: u32,
});
const GptEntry = struct({ type: bytes(16), id: 16, first: u64, last: u64, flags: 8, name: 72 });

/** A header and its array of entries. It has no partitions if the array is damaged. */
interface GptCopy {
  header: ValueOf<typeof GptHeader>;
  sectorSize: number;
  reserved: Extent[];
  partitions: Extent[] | undefined;
}

function sectors(sectorSize: number, first: number, count = 1): Extent {
  return { offset: first * sectorSize, size: count * sectorSize };
}

/** All four entries, or none if the sector is not a table. */
function entriesOf(sector: Buffer): MbrEntry[] {
  if (u16.read(sector, MBR.markAt) !== MBR.mark) return [];
  return Array.from({ length: MBR.entries }, (_, index) =>
    MbrEntry.read(sector, MBR.entriesAt + index * MbrEntry.size),
  );
}

const isLink = ({ type, count }: MbrEntry) => count > 0 && MBR.extendedTypes.includes(type);
const isPartition = (entry: MbrEntry) => entry.count > 0 && !isLink(entry);

function isMbr(sector: Buffer, entries: MbrEntry[]): boolean {
  if (entries.length === 0 || entries.some(({ boot }) => !MBR.bootFlags.includes(boot)))
    return false;
  const { name, sectorSize } = BootSector.read(sector, 0);
  const isBootSector = SECTOR_SIZES.includes(sectorSize) || name.includes("EXFAT");
  return !isBootSector || entries.some(({ count }) => count > 0);
}

/** An extended partition is a chain of tables. Each lists some partitions and the next table. */
function* addChain(device: Device, table: PartitionTable, extended: MbrEntry): Thread<void> {
  const { sectorSize } = table;
  const seen = new Set([0]);
  let { first: at, count: room } = extended;
  while (!seen.has(at) && seen.size <= MBR.maxLinks) {
    seen.add(at);
    table.reserved.push(sectors(sectorSize, at));
    const entries = entriesOf(yield* readRange(device, at * sectorSize, SECTOR_SIZE));
    for (const [index, entry] of entries.entries()) {
      // The last two entries may hold garbage, so they count only if they stay within bounds.
      const end = entry.first + entry.count;
      const isTrusted = index < 2 || (end <= room && at + end <= extended.first + extended.count);
      if (isPartition(entry) && isTrusted)
        table.partitions.push(sectors(sectorSize, at + entry.first, entry.count));
    }
    const link = entries.find(isLink);
    if (!link) return;
    at = extended.first + link.first;
    room = link.count;
  }
}

function* readMbr(device: Device, entries: MbrEntry[], sectorSize: number): Thread<PartitionTable> {
  const table: PartitionTable = {
    kind: "MBR",
    sectorSize,
    partitions: entries
      .filter(isPartition)
      .map(({ first, count }) => sectors(sectorSize, first, count)),
    reserved: [sectors(sectorSize, 0)],
  };
  for (const extended of entries.filter(isLink)) yield* addChain(device, table, extended);
  return table;
}

function* readCopy(device: Device, sectorSize: number, at: number): Thread<GptCopy | undefined> {
  if (at < GPT.primary) return undefined;
  const sector = yield* readRange(device, at * sectorSize, sectorSize);
  const header = GptHeader.read(sector, 0);
  const { headerSize, entries, entrySize, arraySector } = header;
  const arrayBytes = entries * entrySize;
  u32.write(sector, GptHeader.offsets.checksum, 0);
  const isSound =
    header.mark.equals(GPT.mark) &&
    headerSize >= GptHeader.size &&
    headerSize <= sectorSize &&
    crc32(sector.subarray(0, headerSize)) === header.checksum &&
    header.ownSector === at &&
    entrySize >= GptEntry.size &&
    arrayBytes <= GPT.maxArrayBytes;
  if (!isSound) return undefined;

  const place = sectors(sectorSize, arraySector, Math.ceil(arrayBytes / sectorSize));
  const array = yield* readRange(device, place.offset, arrayBytes);
  const partitions =
    crc32(array) === header.arrayChecksum
      ? Array.from({ length: entries }, (_, index) => GptEntry.read(array, index * entrySize))
          .filter(({ type }) => !isZero(type))
          .map(({ first, last }) => sectors(sectorSize, first, last + 1 - first))
      : undefined;
  return { header, sectorSize, reserved: [sectors(sectorSize, at), place], partitions };
}

/** Where the other copy lies. Without its header, that is all its side of the usable sectors. */
function* placeOfOther(device: Device, { header, sectorSize }: GptCopy): Thread<Extent[]> {
  const { ownSector, otherSector, firstUsable, lastUsable } = header;
  const other = yield* readCopy(device, sectorSize, otherSector);
  if (other) return other.reserved;
  return ownSector === GPT.primary
    ? [sectors(sectorSize, lastUsable + 1, otherSector - lastUsable)]
    : [sectors(sectorSize, GPT.primary, firstUsable - GPT.primary)];
}

/** The first whole copy. A backup counts only under a `protective` entry, as it may be stale. */
function* readGpt(
  device: Device,
  sectorSizes: number[],
  protective: MbrEntry | undefined,
): Thread<PartitionTable | undefined> {
  const places = sectorSizes.map((sectorSize) => ({ sectorSize, at: GPT.primary }));
  for (const { sectorSize, at } of places) {
    const copy = yield* readCopy(device, sectorSize, at);
    if (copy?.partitions) {
      const reserved = [sectors(sectorSize, 0), ...copy.reserved];
      reserved.push(...(yield* placeOfOther(device, copy)));
      return { kind: "GPT", sectorSize, partitions: copy.partitions, reserved };
    }
    if (at !== GPT.primary || !protective) continue;
    // The disk may have grown since. Then the primary header and the MBR tell where it ended.
    const ends = [copy?.header.otherSector ?? 0, Math.floor(device.size / sectorSize) - 1];
    for (const end of [...ends, protective.count])
      if (end > GPT.primary) places.push({ sectorSize, at: end });
  }
  return undefined;
}

function* readings(device: Device, sectorSize: number | undefined): Thread<PartitionTable[]> {
  const sector = yield* readRange(device, 0, SECTOR_SIZE);
  const entries = entriesOf(sector);
  const hasMbr = isMbr(sector, entries);
  const likeliest = sectorSize ?? SECTOR_SIZE;
  const protective = entries.find(
    ({ type, first }) => type === MBR.gptType && (hasMbr || first === GPT.primary),
  );
  if (hasMbr && !protective) {
    const table = yield* readMbr(device, entries, likeliest);
    if (sectorSize) return [table];
    const large = yield* readMbr(device, entries, 4096);
    const fits = [...large.partitions, ...large.reserved].every(
      ({ offset, size }) => offset + size <= device.size,
    );
    return fits && large.partitions.length > 0 ? [table, large] : [table];
  }
  const gpt =
    (sectorSize && (yield* readGpt(device, [sectorSize], protective))) ||
    (yield* readGpt(device, SECTOR_SIZES, protective));
  if (gpt) return [gpt];
  if (!protective) return [];
  const reserved = [sectors(likeliest, 0), sectors(likeliest, GPT.primary)];
  return [{ kind: "GPT", sectorSize: likeliest, partitions: [], reserved }];
}

/**
 * The table at the start of a device, if it has one. A GPT with both copies damaged is a table
 * without partitions. An MBR does not tell its sector size: unless that is given, the reading for
 * 512 bytes is followed by one for 4,096, if all of that fits in the device.
 */
export function* tablesOf(device: Device, sectorSize?: number): Thread<PartitionTable[]> {
  const clipped = (extents: Extent[]) =>
    extents
      .map(({ offset, size }) => ({ offset, size: Math.min(size, device.size - offset) }))
      .filter(({ size }) => size > 0);
  return (yield* readings(device, sectorSize)).map((table) => ({
    ...table,
    partitions: clipped(table.partitions),
    reserved: clipped(table.reserved),
  }));
}
