/**
 * Reads blocks for a check, and weighs a wrong checksum: is the block damaged, or its entry in the
 * table? Damage comes in stretches, so the neighbours tell. Where the table was hit, whole sectors
 * of entries are wrong together, and sound inodes lie among their blocks.
 */
import {
  blockBuffers,
  type Device,
  firstBlocks,
  isZero,
  SECTOR_SIZE,
} from "../../device/device.js";
import { u32 } from "../../encoding/struct.js";
import { clearBit, hasBit, setBit, writeEmptyFreeMap } from "../../format/bitmap.js";
import { BlockSums, withBitMended } from "../../format/block-checksum.js";
import type { Environment } from "../../format/environment.js";
import { INODE_MAGIC, InodeFields } from "../../format/inode.js";
import type { Layout } from "../../format/layout.js";
import type { ChecksumTable } from "../../journal/checksum-table.js";
import type { Thread } from "../../threads/thread.js";

/**
 * "unverified": the table is what was damaged. "mended": one bit was wrong, and `data` has it
 * right. "suspect": the block is damaged. "foreign": it holds what belongs in another block.
 */
export type Trust = "verified" | "unverified" | "mended" | "suspect" | "foreign";

export interface CheckedBlock {
  block: number;
  data: Buffer;
  trust: Trust;
}

/** What snapshots say about blocks whose free map is lost. */
export interface Kept {
  /** Whether a block holds a saved copy, or a piece of a list. */
  hasPlace(block: number): boolean;
  /** Tells the nameless inodes that are still there only because a snapshot has them. */
  leftBehind(): Thread<(block: number) => boolean>;
}

/** How a block stands to its entry. */
interface Witness {
  matches: boolean;
  hasNoEntry: boolean;
  isBlank: boolean;
  isInode: boolean;
}

/** Consecutive blocks of which none matches its entry. */
interface Stretch {
  from: number;
  to: number;
  isTableDamaged: boolean;
  /** Whether that was only the likelier guess. */
  isGuess: boolean;
}

const ENTRIES_IN_SECTOR = SECTOR_SIZE / u32.size;
export const SCAN_BLOCKS = 256;

export class Evidence {
  /** For each initialised group, its free map if that can be trusted. */
  readonly freeMaps: (Buffer | undefined)[] = [];
  /** One bit for each block that `sweep` found to match its checksum. */
  private readonly swept: Buffer;
  private readonly witnesses = new Map<number, Witness[]>();
  private readonly sums: BlockSums;
  private stretches: Stretch[] = [];
  private contents: Uint32Array[] | undefined;

  constructor(
    private readonly device: Device,
    readonly layout: Layout,
    private readonly table: Pick<ChecksumTable, "get">,
    readonly environment: Environment,
    readonly kept: Kept,
  ) {
    this.sums = new BlockSums(layout.blockSize, environment.crc32);
    this.swept = Buffer.alloc(layout.groupCount * layout.blockSize);
  }

  /** Undefined where the free map is lost. */
  isUsed(block: number): boolean | undefined {
    const group = this.layout.groupOf(block);
    const bits = this.freeMaps[group];
    return bits
      ? hasBit(bits, block % this.layout.groupSize)
      : group < this.freeMaps.length && !this.kept.hasPlace(block)
        ? undefined
        : false;
  }

  /**
   * Verifies the blocks in use in the order of the disk, which is the quickest to read. That also
   * brings the inodes into the host's cache, for the walk through the tree.
   */
  *sweep(onProgress: (count: number) => void): Thread<void> {
    const { layout } = this;
    const buffers = blockBuffers(SCAN_BLOCKS, layout.blockSize);
    for (const [group, bits] of this.freeMaps.entries()) {
      const start = layout.groupStart(group);
      const entries = bits ? yield* this.table.get(start, layout.groupEnd(group) - start) : [];
      // A block that was set aside but never written has no checksum.
      const isWritten = (block: number) => !!entries[block - start] && hasBit(bits!, block - start);
      for (const [first, count] of this.runsIn(group, isWritten)) {
        const bad = yield* this.mismatches(first, firstBlocks(buffers, count));
        for (let block = first; block < first + count; block++) setBit(this.swept, block);
        for (const index of bad) clearBit(this.swept, first + index);
        onProgress(count);
      }
    }
  }

  isSwept(first: number, count: number): boolean {
    for (let block = first; block < first + count; block++) {
      if (!hasBit(this.swept, block)) return false;
    }
    return true;
  }

  /** The runs of a group's data blocks that are wanted, none longer than one read should be. */
  *runsIn(group: number, isWanted: (block: number) => boolean): Generator<[number, number]> {
    const end = this.layout.groupEnd(group);
    for (let first = this.layout.dataStart(group); first < end; ) {
      let count = 0;
      while (count < SCAN_BLOCKS && first + count < end && isWanted(first + count)) count++;
      if (count > 0) yield [first, count];
      first += count || 1;
    }
  }

  *raw(first: number, buffers: Buffer[]): Thread<Buffer[]> {
    yield* this.device.read(first, buffers);
    return buffers;
  }

  /** Reads consecutive blocks, and returns the indexes of those that fail their checksums. */
  *mismatches(first: number, buffers: Buffer[]): Thread<number[]> {
    yield* this.raw(first, buffers);
    return this.sums.mismatches(first, buffers, yield* this.table.get(first, buffers.length));
  }

  *read(
    block: number,
    data: Buffer = Buffer.allocUnsafe(this.layout.blockSize),
  ): Thread<CheckedBlock> {
    const isSound = (yield* this.mismatches(block, [data])).length === 0;
    return isSound ? { block, data, trust: "verified" } : yield* this.weigh(block, data);
  }

  /** For a block that fails its checksum. */
  *weigh(block: number, data: Buffer): Thread<CheckedBlock> {
    const [entry = 0] = yield* this.table.get(block, 1);
    const actual = this.environment.crc32(data, block);
    const difference = entry ^ actual;
    const isEntryHit = entry === 0 || (difference & (difference - 1)) === 0;
    if (isEntryHit || (yield* this.stretchAround(block)).isTableDamaged)
      return { block, data, trust: "unverified" };
    const mended = withBitMended(data, actual, entry);
    if (mended) return { block, data: mended, trust: "mended" };
    return { block, data, trust: (yield* this.isForeign(data)) ? "foreign" : "suspect" };
  }

  /** A block that should have a structure has none, which settles a guess about its neighbours. */
  noteDamaged(block: number): void {
    const stretch = this.stretches.find(({ from, to }) => from <= block && block < to);
    if (stretch?.isGuess) stretch.isTableDamaged = false;
  }

  /**
   * Call it when `freeMaps` has been filled, since a verdict depends on which blocks are in use.
   */
  reconsider(): void {
    this.stretches = [];
    this.contents = undefined;
  }

  private *stretchAround(block: number): Thread<Stretch> {
    const known = this.stretches.findLast(({ from, to }) => from <= block && block < to);
    if (known) return known;
    const group = this.layout.groupOf(block);
    let [from, to] = [block, block + 1];
    while (from > this.layout.groupStart(group) && !(yield* this.witness(from - 1)).matches) from--;
    while (to < this.layout.groupEnd(group) && !(yield* this.witness(to)).matches) to++;
    const members: (Witness & { block: number; isUsed: boolean | undefined })[] = [];
    for (let at = from; at < to; at++) {
      if (this.layout.isJournaled(at))
        members.push({ ...(yield* this.witness(at)), block: at, isUsed: this.isUsed(at) });
    }
    const written = members.filter(({ isUsed, hasNoEntry }) => isUsed ?? !hasNoEntry);
    // Damage to blocks can begin inside an inode, but spares the start of no later one.
    const isProven = written.some(({ isInode }, index) => isInode && index > 0);
    const end =
      to === this.layout.groupEnd(group) ? Number.POSITIVE_INFINITY : to - (to % ENTRIES_IN_SECTOR);
    const start = Math.ceil(from / ENTRIES_IN_SECTOR) * ENTRIES_IN_SECTOR;
    const isWholeSectors = written.every(({ block: at }) => at >= start && at < end);
    // An undamaged sector has no entries for the blocks that were never written.
    const hasGenuineTail = members.some(
      ({ block: at, hasNoEntry, isUsed }) =>
        hasNoEntry && !isUsed && at > block && at < end && at - block < ENTRIES_IN_SECTOR,
    );
    const hasLostEntries = written.some(({ hasNoEntry, isBlank }) => hasNoEntry && !isBlank);
    const isLikely =
      isWholeSectors &&
      (hasLostEntries || (!hasGenuineTail && !written.every(({ isBlank }) => isBlank)));
    const stretch = { from, to, isTableDamaged: isProven || isLikely, isGuess: !isProven };
    this.stretches.push(stretch);
    return stretch;
  }

  private *witness(block: number): Thread<Witness> {
    const first = block - (block % ENTRIES_IN_SECTOR);
    if (!this.witnesses.has(first)) {
      const count = Math.min(ENTRIES_IN_SECTOR, this.layout.blockCount - first);
      const buffers = yield* this.raw(first, blockBuffers(count, this.layout.blockSize));
      const entries = yield* this.table.get(first, count);
      const witnesses = buffers.map((data, index) => {
        const { magic, number } = InodeFields.read(data, 0);
        return {
          matches: this.environment.crc32(data, first + index) === entries[index],
          hasNoEntry: entries[index] === 0,
          isBlank: isZero(data),
          isInode: magic === INODE_MAGIC && number === first + index,
        };
      });
      this.witnesses.set(first, witnesses);
    }
    return this.witnesses.get(first)![block - first]!;
  }

  /** Whether the table knows these bytes as another block's. */
  private *isForeign(data: Buffer): Thread<boolean> {
    const { layout } = this;
    if (isZero(data)) return false;
    if (!this.contents) {
      this.contents = [];
      for (let group = 0; group < Math.max(1, this.freeMaps.length); group++) {
        const first = layout.groupStart(group);
        const entries = yield* this.table.get(first, layout.groupEnd(group) - first);
        const sums = entries.flatMap((entry, index) =>
          entry ? this.sums.withoutPlace(first + index, entry) : [],
        );
        this.contents.push(Uint32Array.from(sums).sort());
      }
    }
    const sum = this.environment.crc32(data, 0);
    return this.contents.some((sums) => holds(sums, sum));
  }
}

export function looksLikeFreeMap(bits: Buffer, layout: Layout, group: number): boolean {
  const fixed = Buffer.alloc(bits.length);
  writeEmptyFreeMap(fixed, layout, group);
  const length = Math.ceil((layout.dataStart(group) - layout.groupStart(group)) / 8);
  return fixed.subarray(0, length).every((byte, at) => (bits[at]! & byte) === byte);
}

function holds(sorted: Uint32Array, value: number): boolean {
  let low = 0;
  for (let high = sorted.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (sorted[middle]! < value) low = middle + 1;
    else high = middle;
  }
  return sorted[low] === value;
}
