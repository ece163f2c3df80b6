/**
 * Which bytes of a disk a volume may have. A partition table settles that. Where there is none,
 * the neighbours are found by what they hold.
 */
import { isZero, SECTOR_SIZE } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { readRange } from "../../device/read-range.js";
import { u16, u32 } from "../../encoding/struct.js";
import { HEAD_BYTES, identify } from "../../foreign/identify.js";
import { type Extent, tablesOf } from "../../foreign/partitions.js";
import { INODE_MAGIC } from "../../format/inode.js";
import { MAGIC, superblockIn } from "../../format/superblock.js";
import type { Thread } from "../../threads/thread.js";
import { system } from "../platform.js";
import type { FileDevice } from "./file-device.js";

const MIB = 1024 * 1024;
/** Reading all of a large disk would take hours. Holes and known filesystems are not read. */
const SEARCHED_BYTES = 256 * MIB;
const MAX_OCCUPANTS = 256;
/** A FAT or NTFS boot sector ends with the first, and ext4's third sector holds the second. */
const BOOT_MARK = { at: 510, value: 0xaa55 };
const EXT_MARK = { at: 1080, value: 0xef53 };
const OUR_MARK = { at: 0, value: u16.read(MAGIC, 0) };

/** How many bytes a volume may have, and what comes after them. */
export interface Capacity {
  size: number;
  /** Such as "an XFS filesystem". There is none if a partition sets the size. */
  neighbour?: string;
}

/** What takes up part of a disk. Its size is 0 if that is not known. */
interface Occupant extends Extent {
  what: string;
}

const covers = ({ offset, size }: Extent, at: number) => offset <= at && at < offset + size;

function inside(disk: FileDevice, offset: number, what: string, remedy: string): FsError {
  return new FsError("EEXIST", `byte ${offset} of ${disk.name} lies inside ${what}; ${remedy}`);
}

/**
 * The capacity from `offset` on, if the disk has a table. A loop device that starts at
 * `windowStart` stands for the partition there, which may hold several volumes.
 */
export function* capacityByTable(
  disk: FileDevice,
  offset: number,
  { sectorSize, start: windowStart }: { sectorSize?: number; start: number },
): Thread<Capacity | undefined> {
  const tables = yield* tablesOf(disk, sectorSize);
  const own = tables
    .flatMap(({ partitions }) => partitions)
    .filter((one) => covers(one, offset) && (one.offset === offset || one.offset === windowStart));
  if (own.length > 0)
    return { size: Math.min(...own.map((one) => one.offset + one.size)) - offset };
  if (tables.length === 0) return undefined;
  // An MBR in a file may have been made for either sector size, so both readings are spared.
  const taken = tables
    .flatMap(({ partitions, reserved }) => [
      ...partitions.map((one) => ({ ...one, what: `the partition at byte ${one.offset}` })),
      ...reserved.map((one) => ({ ...one, what: "the partition table" })),
    ])
    .sort((a, b) => a.offset - b.offset);
  const around = taken.find((one) => covers(one, offset));
  if (around) throw inside(disk, offset, around.what, "give --offset the start of a partition");
  const next = taken.find((one) => one.offset > offset);
  return next ? { size: next.offset - offset, neighbour: next.what } : { size: Infinity };
}

/** What starts at a sector of a disk, if that is something known. */
export function* occupantAt(disk: FileDevice, offset: number): Thread<Occupant | undefined> {
  const view = disk.from(offset);
  const superblock = superblockIn(yield* readRange(view, 0, SECTOR_SIZE));
  // A backup superblock is the same, but no root follows it.
  const next = superblock && (yield* readRange(view, superblock.blockSize, SECTOR_SIZE));
  if (next && u32.read(next, 0) === INODE_MAGIC && u32.read(next, u32.size) === 1)
    return { offset, size: superblock.blockCount * superblock.blockSize, what: "another volume" };
  const foreign = yield* identify(view);
  return foreign?.isAtStart ? { offset, size: foreign.size, what: foreign.what } : undefined;
}

/**
 * The pieces of a range that hold more than zeros, among its first `most` bytes that are stored.
 */
function* piecesOf(disk: FileDevice, from: number, to: number, most: number) {
  let [at, left] = [from, most];
  for (const [start, end] of system.dataRanges(disk.fd, Math.min(to, disk.size), from)) {
    for (at = Math.max(at, start - (start % MIB)); at < end && left > 0; left -= MIB) {
      const size = Math.min(MIB - (at % MIB), to - at);
      yield { offset: at, size };
      at += size;
    }
  }
}

/**
 * The first thing that starts in a range. Anything known is found at a multiple of 1 MiB, and the
 * common filesystems at any sector. With `isStrict`, data that is not known counts too.
 */
function* firstOccupant(
  disk: FileDevice,
  [from, to]: [number, number],
  isStrict: boolean,
  most = SEARCHED_BYTES,
): Thread<Occupant | undefined> {
  for (const { offset, size } of piecesOf(disk, from, to, most)) {
    // A filesystem may begin with zeros, so its mark may lie past the piece.
    const bytes = yield* readRange(disk, offset, size + HEAD_BYTES);
    if (isZero(bytes)) continue;
    for (let at = 0; at < size; at += SECTOR_SIZE) {
      const isMarked = [OUR_MARK, BOOT_MARK, EXT_MARK].some(
        (mark) => u16.read(bytes, at + mark.at) === mark.value,
      );
      const found = at === 0 || isMarked ? yield* occupantAt(disk, offset + at) : undefined;
      if (found && (!isStrict || isZero(bytes.subarray(0, at)))) return found;
    }
    if (isStrict && !isZero(bytes.subarray(0, size)))
      return { offset, size: 0, what: "other data" };
  }
  return undefined;
}

/** All that starts in a range, one after another. */
function* occupantsOf(disk: FileDevice, from: number, to: number): Thread<Occupant[]> {
  const all: Occupant[] = [];
  for (let at = from; at < to && all.length < MAX_OCCUPANTS; ) {
    const found = yield* firstOccupant(disk, [at, to], false);
    if (!found) break;
    all.push(found);
    at = found.offset + Math.ceil((found.size || 1) / SECTOR_SIZE) * SECTOR_SIZE;
  }
  return all;
}

/** Where volumes may start in a range, other than at its first byte. */
export function* startsAfter(disk: FileDevice, from: number, to: number): Thread<Set<number>> {
  const partitions = (yield* tablesOf(disk)).flatMap((table) => table.partitions);
  const starts = [...partitions, ...(yield* occupantsOf(disk, from, to))].map((one) => one.offset);
  return new Set(starts.filter((start) => start > from && start < to));
}

/** Refuses an offset that lies in something that starts before it. */
export function* refuseIfInside(disk: FileDevice, offset: number): Thread<void> {
  const found = (yield* occupantsOf(disk, 0, offset)).find((one) => covers(one, offset));
  if (!found) return;
  const what = `${found.what}, from byte ${found.offset} to ${found.offset + found.size}`;
  throw inside(disk, offset, what, "choose another offset, or erase that first");
}

/**
 * The capacity from `offset` on, up to `wanted` bytes, on a disk without a table. The first
 * `own` bytes are the volume's already. With `isStrict`, only zeros after those are free.
 */
export function* capacityByContents(
  disk: FileDevice,
  offset: number,
  { own, wanted, isStrict }: { own: number; wanted: number; isStrict: boolean },
): Thread<Capacity> {
  const from = offset + Math.ceil(own / SECTOR_SIZE) * SECTOR_SIZE;
  const most = isStrict && wanted < Infinity ? Infinity : SEARCHED_BYTES;
  const next = yield* firstOccupant(disk, [from, offset + wanted], isStrict, most);
  if (!next) return { size: Infinity };
  return { size: next.offset - offset, neighbour: `${next.what} at byte ${next.offset}` };
}

/** Whether a range of a device holds nothing but zeros. */
export function* isBlank(device: FileDevice, from: number, to: number): Thread<boolean> {
  const disk = device.from(0);
  for (const { offset, size } of piecesOf(disk, device.offset + from, device.offset + to, Infinity))
    if (!isZero(yield* readRange(disk, offset, size))) return false;
  return true;
}
