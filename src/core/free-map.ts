/**
 * The free map, Pintos's `free-map.c`: one bit for each block, in one block for each group. It also
 * keeps the summary, which has the counts.
 *
 * A freed block is not reused until its release is committed, because a crash would bring its old
 * owner back. For that, each group that changes keeps a copy of its bits as of the last commit. The
 * same copy tells the journal which blocks are fresh.
 *
 * Snapshots keep blocks that are free here, and will need more for copies of what has changed. So
 * while there are any, a step begins only if there is room to copy all that it may change.
 */
import type { Cache } from "../cache/cache.js";
import { damaged, FsError } from "../device/errors.js";
import { clearBit, hasBit, writeEmptyFreeMap } from "../format/bitmap.js";
import { type Layout, SUMMARY_BLOCK } from "../format/layout.js";
import { isSoundSummary, type Summary, SummaryFields } from "../format/summary.js";
import type { Journal } from "../journal/journal.js";
import { addBits } from "../snapshots/block-set.js";
import type { SnapshotStore } from "../snapshots/store.js";
import { Lock } from "../threads/synch.js";
import type { Scheduler, Thread } from "../threads/thread.js";
import { STEP_BLOCKS, writeLimit } from "./step.js";

export interface Run {
  start: number;
  count: number;
}

export interface FreeMapOptions {
  /** Gives freed blocks back to the host after each commit. */
  discards?: boolean;
  /** May take the blocks that are kept for a repair. */
  isRepairing?: boolean;
}

/** Other steps leave this many blocks, so that a full volume can still delete files. */
const DELETION_BLOCKS = 96;

export class FreeMap {
  /** Changed in memory, and written with each commit. */
  readonly summary: Summary = SummaryFields.read(Buffer.alloc(SummaryFields.size), 0);
  /** Blocks that are free, but that only a commit will make usable. */
  awaitingCommit = 0;
  /** The most blocks that the steps under way may change. */
  reserved = 0;
  private readonly layout: Layout;
  private readonly initialising: Lock;
  private committedSummary: Buffer = Buffer.alloc(0);
  private committed = new Map<number, Buffer>();
  /** For each group, the blocks between which something was freed since the last commit. */
  private released = new Map<number, { from: number; to: number }>();
  /** Groups that were searched in vain, and have had nothing freed since. */
  readonly full = new Set<number>();

  constructor(
    private readonly cache: Cache,
    private readonly journal: Journal,
    private readonly snapshots: SnapshotStore,
    scheduler: Scheduler,
    private readonly options: FreeMapOptions,
  ) {
    this.initialising = new Lock(scheduler, "a new group");
    this.layout = journal.layout;
  }

  *open(): Thread<void> {
    const summary = SummaryFields.read(yield* this.cache.read(SUMMARY_BLOCK, "summary"), 0);
    if (!isSoundSummary(summary, this.layout)) {
      throw damaged(`block ${SUMMARY_BLOCK}, the summary, holds impossible counts`);
    }
    Object.assign(this.summary, summary);
    this.committedSummary = SummaryFields.encode(summary);
    this.full.clear();
  }

  /** The free blocks that neither files nor snapshots have a claim on. */
  get unclaimed(): number {
    const kept = this.options.isRepairing ? 0 : this.layout.repairBlocks;
    return this.layout.dataBlocks - kept - this.summary.usedBlocks - this.snapshots.blocksTaken;
  }

  /** What files must leave of those while there are snapshots: enough for any one step. */
  get headroom(): number {
    const { snapshots, layout, options } = this;
    if (options.isRepairing) return 0;
    return snapshots.costOf(writeLimit(layout) + STEP_BLOCKS) + DELETION_BLOCKS;
  }

  /** The free blocks that files may take. */
  get available(): number {
    const { snapshots } = this;
    const left = snapshots.exist ? Math.max(this.headroom, snapshots.costOf(this.reserved)) : 0;
    return Math.max(0, this.unclaimed - left);
  }

  /** Whether snapshots can be kept through steps that change so many blocks in all. */
  canCopy(blocks: number, isFreeing: boolean): boolean {
    const { snapshots, options } = this;
    const left = isFreeing || options.isRepairing ? 0 : DELETION_BLOCKS;
    return !snapshots.exist || snapshots.costOf(blocks) + left <= this.unclaimed;
  }

  /**
   * Takes up to `wanted` consecutive blocks, at `goal` if that is free. If it is not, another file
   * is growing there, and `growthGap` blocks after the new run are left for this one to grow into.
   */
  *allocate(wanted: number, goal = 0, growthGap = 0): Thread<Run> {
    const { layout, summary } = this;
    if (layout.isData(goal) && layout.groupOf(goal) < summary.initialisedGroups) {
      const run = yield* this.take(goal, goal + 1, wanted);
      const end = goal + (run?.count ?? 0);
      if (goal <= summary.searchStart && summary.searchStart < end) summary.searchStart = end;
      if (run) return run;
    }
    let run: Run | undefined;
    do run = (yield* this.search(summary.searchStart, wanted)) ?? (yield* this.search(0, wanted));
    while (!run && this.snapshots.readers?.endAll());
    if (!run) throw new FsError("ENOSPC");
    summary.searchStart = Math.min(run.start + run.count + growthGap, layout.blockCount - 1);
    return run;
  }

  /**
   * Whether snapshots or readers keep all of the first group that has no free map. Any number of
   * such groups may follow, so a step that meets one fails, and each gets a step of its own.
   */
  get mustPassGroup(): boolean {
    const { layout } = this;
    const group = this.summary.initialisedGroups;
    const kept = group < layout.groupCount && this.snapshots.keptIn(group);
    if (!kept) return false;
    const base = layout.groupStart(group);
    const [from, to] = [layout.dataStart(group) - base, layout.groupEnd(group) - base];
    return firstUsable(kept, kept, kept, from, to) < 0;
  }

  /** A step that changes one block. */
  *passGroup(): Thread<void> {
    if (this.mustPassGroup) yield* this.initialise(this.summary.initialisedGroups);
  }

  /** Frees blocks that lie in one group. */
  *release({ start, count }: Run): Thread<void> {
    const { layout } = this;
    const group = layout.groupOf(start);
    const isInUse = layout.isData(start) && group < this.summary.initialisedGroups;
    if (!isInUse || start + count > layout.groupEnd(group)) {
      throw damaged(`block ${start} is pointed to, but cannot hold data`);
    }
    const bits = this.tryEdit(group) ?? (yield* this.edit(group));
    const committed = this.committed.get(group)!;
    for (let block = start; block < start + count; block++) {
      const bit = block % layout.groupSize;
      if (!hasBit(bits, bit)) throw damaged(`block ${block} is in use, but marked free`);
      clearBit(bits, bit);
      if (!this.snapshots.holdOnTo(block) && hasBit(committed, bit)) this.awaitingCommit++;
      this.summary.usedBlocks--;
      this.cache.discard(block);
    }
    this.full.delete(group);
    const span = this.released.get(group);
    if (!span) return void this.released.set(group, { from: start, to: start + count });
    span.from = Math.min(span.from, start);
    span.to = Math.max(span.to, start + count);
  }

  /** Declares that the last commit holds nothing in these blocks, though it may own them. */
  *markFresh({ start, count }: Run): Thread<void> {
    const group = this.layout.groupOf(start);
    yield* this.edit(group);
    for (let block = start; block < start + count; block++) {
      if (this.snapshots.mustSave(block)) continue;
      clearBit(this.committed.get(group)!, block % this.layout.groupSize);
    }
  }

  isFresh(block: number): boolean {
    const committed = this.committed.get(this.layout.groupOf(block));
    return committed !== undefined && !hasBit(committed, block % this.layout.groupSize);
  }

  /** A group's bits as of the last commit, if they have changed since. */
  committedBits(group: number): Buffer | undefined {
    return this.committed.get(group);
  }

  *isUsed(block: number): Thread<boolean> {
    const group = this.layout.groupOf(block);
    if (group >= this.summary.initialisedGroups) return false;
    return hasBit(yield* this.bitsOf(group), block % this.layout.groupSize);
  }

  *beforeCommit(): Thread<void> {
    const { summary } = this;
    // Going back to what was freed keeps a sparse image small.
    for (const { from } of this.released.values())
      summary.searchStart = Math.min(summary.searchStart, from);
    const encoded = SummaryFields.encode(summary);
    if (encoded.equals(this.committedSummary)) return;
    (yield* this.cache.overwrite(SUMMARY_BLOCK, "summary")).fill(0).set(encoded);
    this.committedSummary = encoded;
  }

  *afterCommit(): Thread<void> {
    const { released } = this;
    for (const group of this.committed.keys()) this.full.delete(group);
    this.committed = new Map();
    this.released = new Map();
    this.awaitingCommit = 0;
    if (this.options.discards)
      for (const { from, to } of released.values()) yield* this.discard(from, to);
  }

  /**
   * Gives the host back the free blocks in [from, to), which lie in one group, and the blocks of
   * checksums that cover only those. It follows a commit at once. Returns how many it took. Runs
   * of fewer than `least` blocks are left.
   */
  *discard(from: number, to: number, least = 1): Thread<number> {
    const { layout } = this;
    const group = layout.groupOf(from);
    const isUnused = group >= this.summary.initialisedGroups;
    const bits = isUnused ? Buffer.alloc(layout.blockSize) : Buffer.from(yield* this.bitsOf(group));
    const kept = this.snapshots.keptIn(group);
    if (kept) addBits(bits, kept);
    const isFree = (block: number) =>
      layout.isData(block) && !hasBit(bits, block % layout.groupSize);
    const covered = layout.checksumsPerBlock;
    let count = 0;
    for (let start = from, end = from; start < to; start = ++end) {
      while (end < to && isFree(end)) end++;
      if (end - start < least) continue;
      if (yield* this.journal.discard(start, end - start)) count += end - start;
      const first = Math.ceil(start / covered);
      const whole = Math.floor(end / covered) - first;
      if (whole > 0) yield* this.journal.discard(layout.checksumBlock(first * covered), whole);
    }
    return count;
  }

  bitsOf(group: number): Thread<Buffer> {
    return this.cache.read(this.layout.freeMapBlock(group), "free map");
  }

  private *search(from: number, wanted: number): Thread<Run | undefined> {
    const { layout, summary } = this;
    const first = Math.min(layout.groupOf(from), summary.initialisedGroups);
    for (let group = first; group < layout.groupCount; group++) {
      if (this.full.has(group)) continue;
      if (group >= summary.initialisedGroups) {
        if (this.mustPassGroup) throw new FsError("ENOSPC");
        yield* this.initialise(group);
      }
      const start = Math.max(layout.groupOf(from) === group ? from : 0, layout.dataStart(group));
      const run = yield* this.take(start, layout.groupEnd(group), wanted);
      if (run) return run;
    }
    return undefined;
  }

  private *initialise(group: number): Thread<void> {
    const { layout, summary } = this;
    yield* this.initialising.acquire();
    try {
      if (group < summary.initialisedGroups) return;
      const bits = yield* this.cache.overwrite(layout.freeMapBlock(group), "free map");
      writeEmptyFreeMap(bits, layout, summary.initialisedGroups++);
    } finally {
      this.initialising.release();
    }
  }

  /** Takes the first usable run that starts in [from, to), which lies in one group. */
  private *take(from: number, to: number, wanted: number): Thread<Run | undefined> {
    const { layout } = this;
    const group = layout.groupOf(from);
    const base = layout.groupStart(group);
    // Look before changing, so that a search dirties no block in vain.
    const seen =
      this.cache.tryGet(layout.freeMapBlock(group), "read", "free map", 0) ??
      (yield* this.bitsOf(group));
    if (this.available <= this.awaitingCommit) throw new FsError("ENOSPC");
    const keptThen = this.snapshots.keptIn(group);
    const before = this.committed.get(group) ?? seen;
    const found = firstUsable(seen, before, keptThen ?? seen, from - base, to - base);
    if (found < 0) {
      const isWhole = from === layout.dataStart(group) && to === layout.groupEnd(group);
      if (isWhole && !keptThen) this.full.add(group);
      return undefined;
    }
    const bits = this.tryEdit(group) ?? (yield* this.edit(group));
    const committed = this.committed.get(group)!;
    const kept = this.snapshots.keptIn(group) ?? committed;
    const first = firstUsable(bits, committed, kept, found, to - base);
    const most = Math.min(wanted, this.available - this.awaitingCommit);
    if (first < 0 || most <= 0) return undefined;
    const limit = Math.min(layout.groupEnd(group) - base, first + most);
    const end = setUsable(bits, committed, kept, first, limit);
    this.summary.usedBlocks += end - first;
    return { start: base + first, count: end - first };
  }

  private *edit(group: number): Thread<Buffer> {
    const bits = yield* this.cache.update(this.layout.freeMapBlock(group), "free map");
    if (!this.committed.has(group)) this.committed.set(group, Buffer.from(bits));
    return bits;
  }

  private tryEdit(group: number): Buffer | undefined {
    if (!this.committed.has(group)) return undefined;
    return this.cache.tryGet(this.layout.freeMapBlock(group), "update", "free map", 0);
  }
}

/** Sets bits from `from` on, for as long as they are clear in all three maps. Returns the end. */
function setUsable(bits: Buffer, committed: Buffer, kept: Buffer, from: number, to: number) {
  let bit = from;
  while (bit < to) {
    const byte = bits[bit >>> 3]! | committed[bit >>> 3]! | kept[bit >>> 3]!;
    if (byte & (1 << (bit & 7))) break;
    const count = byte === 0 && (bit & 7) === 0 && bit + 8 <= to ? 8 : 1;
    bits[bit >>> 3]! |= ((1 << count) - 1) << (bit & 7);
    bit += count;
  }
  return bit;
}

/** The first bit in [from, to) that is clear in all three maps, or -1. */
function firstUsable(bits: Buffer, committed: Buffer, kept: Buffer, from: number, to: number) {
  for (let bit = from; bit < to; ) {
    const byte = bits[bit >>> 3]! | committed[bit >>> 3]! | kept[bit >>> 3]!;
    if (byte === 0xff) bit = (bit | 7) + 1;
    else if (byte & (1 << (bit & 7))) bit++;
    else return bit;
  }
  return -1;
}
