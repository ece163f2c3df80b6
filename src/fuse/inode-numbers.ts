/**
 * The inode numbers that programs see. The core's number for a file of a snapshot has more than 32
 * bits, which older 32-bit programs refuse. No live file's has more than 31, so the snapshots share
 * the upper half of the 32-bit numbers, as far as that reaches.
 */
import { type Layout, MAX_BLOCKS } from "../format/layout.js";
import { isFrozen, SNAPSHOT_SPAN, SNAPSHOTS_INODE } from "../format/snapshots.js";

export class InodeNumbers {
  /** The size when it was mounted, since a file's number must outlast a resize. */
  private readonly stride: number;

  constructor({ blockCount }: Layout) {
    this.stride = blockCount;
  }

  /** No two files share one. A number that finds no room in 32 bits stays as it is. */
  shown(number: number): number {
    if (!isFrozen(number)) return number;
    const place = this.placeOf(number);
    return place < MAX_BLOCKS && number >>> 0 < this.stride ? MAX_BLOCKS + place : number;
  }

  /** Where there are only 32 bits. Two snapshots may then share numbers, but no live file does. */
  shownShort(number: number): number {
    return isFrozen(number) ? MAX_BLOCKS + (this.placeOf(number) % MAX_BLOCKS) : number;
  }

  private placeOf(number: number): number {
    return Math.floor((number - SNAPSHOTS_INODE) / SNAPSHOT_SPAN) * this.stride + (number >>> 0);
  }
}
