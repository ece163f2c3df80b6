/** Recognises what a file holds when that is no volume of ours, so that nobody formats over it. */
import { type Device, isZero, SECTOR_SIZE } from "../device/device.js";
import { readRange } from "../device/read-range.js";
import type { Thread } from "../threads/thread.js";
import { tablesOf } from "./partitions.js";
import { type Signature, signaturesFor } from "./signatures.js";
import { foreignSize } from "./sizes.js";

export const HEAD_BYTES = 68 * 1024;
const MAX_OFFSETS_SHOWN = 16;

export interface Foreign {
  what: string;
  remedy: string;
  /**
   * Whether it is a partition table, or has its mark in the first 68 KiB. A mark further on may be
   * part of a file in a volume of ours.
   */
  isAtStart: boolean;
  /** In bytes; 0 if that is not known. */
  size: number;
}

function matches(header: Buffer, marks: Signature["marks"]): boolean {
  return Object.entries(marks).every(([at, choices]) =>
    [choices].flat().some((mark) => header.toString("latin1", +at, +at + mark.length) === mark),
  );
}

function* bySignature(device: Device, isAtStart: boolean): Thread<Foreign | undefined> {
  const head = isAtStart ? yield* readRange(device, 0, HEAD_BYTES) : undefined;
  for (const { what, places, marks, remedy } of signaturesFor(device.size)) {
    for (const place of places.filter((at) => at < HEAD_BYTES === isAtStart)) {
      const header = head?.subarray(place) ?? (yield* readRange(device, place, SECTOR_SIZE));
      if (!matches(header, marks)) continue;
      const size = head ? foreignSize(what, head) : 0;
      return { what, remedy: remedy ?? "use the tools that are made for that", isAtStart, size };
    }
  }
  return undefined;
}

function* byTable(device: Device, sectorSize?: number): Thread<Foreign | undefined> {
  const [table] = yield* tablesOf(device, sectorSize);
  if (!table) return undefined;
  const offsets = table.partitions.slice(0, MAX_OFFSETS_SHOWN).map(({ offset }) => offset);
  const remedy =
    offsets.length > 0
      ? `give --offset with the start of a partition (${offsets.join(", ")})`
      : "its table is empty or damaged, so look at it with `fdisk -l`";
  return { what: "a partitioned disk", remedy, isAtStart: true, size: 0 };
}

/** What a device holds, if that is something known, and what to do about it. */
export function* identify(device: Device, sectorSize?: number): Thread<Foreign | undefined> {
  return (
    (yield* bySignature(device, true)) ??
    (yield* byTable(device, sectorSize)) ??
    (yield* bySignature(device, false))
  );
}

/** What to say of a device that has no superblock. Only a blank one is offered to mkfs. */
export function* adviceOn(device: Device): Thread<string> {
  const known = yield* identify(device);
  if (known) return `it is ${known.what}; ${known.remedy}`;
  if ("offset" in device && device.offset) return "no volume starts at that offset; check it";
  const isBlank = isZero(yield* readRange(device, 0, HEAD_BYTES));
  return isBlank ? "make one with `pintosfs mkfs`" : "it holds other data; check the path";
}
