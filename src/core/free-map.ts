/**
 * The free map: one bit for each block, in one block for each group.
 *
 * A freed block is not reused until its release is committed, because a crash would bring its old
 * owner back. For that, each group that changes keeps a copy of its bits as of the last commit. The
 * same copy tells the journal which blocks are fresh.
 */
import { Mutex } from "async-mutex";
import type { BlockCache } from "../cache/block-cache.js";
import { after, repeat, type Soon } from "../cache/soon.js";
import { clearBit, hasBit, setBit, writeEmptyFreeMap } from "../format/bitmap.js";
import type { Layout } from "../format/layout.js";
import type { Summary } from "../format/summary.js";
import { damaged, FsError } from "../os/errors.js";

export interface Run {
  start: number;
  count: number;
}

export class FreeMap {
  private committed = new Map<number, Buffer>();
  /** Groups that were searched in vain, and have had nothing freed since. */
  private readonly full = new Set<number>();
  private readonly initialising = new Mutex();
  private lowestReleased = Number.POSITIVE_INFINITY;
  /** Blocks that are free, but that only a commit will make usable. */
  awaitingCommit = 0;

  constructor(
    private readonly cache: BlockCache,
    private readonly layout: Layout,
    private readonly summary: Summary,
  ) {}

  get freeBlocks(): number {
    return Math.max(0, this.layout.dataBlocks - this.summary.usedBlocks);
  }

  /**
   * Takes up to `wanted` consecutive blocks, at `goal` if that is free. If it is not, another file
   * is growing there, and `elbowRoom` blocks after the new run are left for this one to grow into.
   */
  allocate(wanted: number, goal = 0, elbowRoom = 0): Soon<Run> {
    const { layout, summary } = this;
    if (this.freeBlocks <= this.awaitingCommit) throw new FsError("ENOSPC");
    const hasGoal = layout.isData(goal) && layout.groupOf(goal) < summary.initialisedGroups;
    return after(hasGoal ? this.take(goal, goal + 1, wanted) : undefined, (run) => {
      if (!run) return this.allocateAnywhere(wanted, elbowRoom);
      const end = run.start + run.count;
      if (goal <= summary.searchStart && summary.searchStart < end) summary.searchStart = end;
      return run;
    });
  }

  /** Frees blocks that lie in one group. */
  release({ start, count }: Run): Soon<void> {
    const { layout } = this;
    const group = layout.groupOf(start);
    const isInUse = layout.isData(start) && group < this.summary.initialisedGroups;
    if (!isInUse || start + count > layout.groupEnd(group)) {
      throw damaged(`block ${start} is pointed to, but cannot hold data`);
    }
    return this.change(group, (bits, committed) => {
      const base = layout.groupStart(group);
      for (let block = start; block < start + count; block++) {
        if (!hasBit(bits, block - base)) throw damaged(`block ${block} is in use, but marked free`);
        clearBit(bits, block - base);
        if (hasBit(committed, block - base)) this.awaitingCommit++;
        this.summary.usedBlocks--;
        this.cache.discard(block);
      }
      this.full.delete(group);
      this.lowestReleased = Math.min(this.lowestReleased, start);
    });
  }

  /** Declares that the last commit holds nothing in these blocks, though it may own them. */
  async markFresh({ start, count }: Run): Promise<void> {
    const group = this.layout.groupOf(start);
    const base = this.layout.groupStart(group);
    await this.change(group, (_, committed) => {
      for (let block = start; block < start + count; block++) clearBit(committed, block - base);
    });
  }

  isFresh(block: number): boolean {
    const { layout } = this;
    const committed = this.committed.get(layout.groupOf(block));
    return committed !== undefined && !hasBit(committed, block % layout.groupSize);
  }

  /** Going back to what was freed keeps a sparse image small. Called just before a commit. */
  rewindSearch(): void {
    this.summary.searchStart = Math.min(this.summary.searchStart, this.lowestReleased);
    this.lowestReleased = Number.POSITIVE_INFINITY;
  }

  afterCommit(): void {
    for (const group of this.committed.keys()) this.full.delete(group);
    this.committed = new Map();
    this.awaitingCommit = 0;
  }

  private allocateAnywhere(wanted: number, elbowRoom: number): Soon<Run> {
    const { layout, summary } = this;
    const found = after(
      this.search(summary.searchStart, wanted),
      (run) => run ?? this.search(0, wanted),
    );
    return after(found, (run) => {
      if (!run) throw new FsError("ENOSPC");
      summary.searchStart = Math.min(run.start + run.count + elbowRoom, layout.blockCount - 1);
      return run;
    });
  }

  private search(from: number, wanted: number): Soon<Run | undefined> {
    const { layout, summary } = this;
    let group = Math.min(layout.groupOf(from), summary.initialisedGroups);
    let found: Run | undefined;
    const searching = repeat(() => {
      while (this.full.has(group)) group++;
      if (group >= layout.groupCount) return false;
      if (group >= summary.initialisedGroups) return this.initialise(group).then(() => true);
      const start = Math.max(layout.groupOf(from) === group ? from : 0, layout.dataStart(group));
      return after(this.take(start, layout.groupEnd(group++), wanted), (run) => {
        found = run;
        return !run;
      });
    });
    return after(searching, () => found);
  }

  private initialise(group: number): Promise<void> {
    return this.initialising.runExclusive(async () => {
      if (group < this.summary.initialisedGroups) return;
      await this.cache.overwrite(this.layout.freeMapBlock(group), (bits) =>
        writeEmptyFreeMap(bits, this.layout, group),
      );
      this.summary.initialisedGroups = group + 1;
    });
  }

  /** Takes the first usable run that starts in [from, to), which lies in one group. */
  private take(from: number, to: number, wanted: number): Soon<Run | undefined> {
    const { layout } = this;
    const group = layout.groupOf(from);
    const base = layout.groupStart(group);
    const size = layout.groupEnd(group) - base;
    // Look before changing, so that a search dirties no block in vain.
    const looking = this.cache.read(layout.freeMapBlock(group), (bits) => {
      const bit = firstUsable(bits, this.committed.get(group) ?? bits, from - base, to - base);
      const searchedAll = from === layout.dataStart(group) && to === base + size;
      if (bit < 0 && searchedAll) this.full.add(group);
      return bit;
    });
    return after(looking, (found) => {
      if (found < 0) return undefined;
      return this.change(group, (bits, committed) => {
        const first = firstUsable(bits, committed, found, to - base);
        if (first < 0) return undefined;
        const limit = Math.min(size, first + wanted);
        let end = first;
        while (end < limit && !hasBit(bits, end) && !hasBit(committed, end)) setBit(bits, end++);
        this.summary.usedBlocks += end - first;
        return { start: base + first, count: end - first };
      });
    });
  }

  private change<T>(group: number, edit: (bits: Buffer, committed: Buffer) => T): Soon<T> {
    return this.cache.update(this.layout.freeMapBlock(group), (bits) => {
      if (!this.committed.has(group)) this.committed.set(group, Buffer.from(bits));
      return edit(bits, this.committed.get(group)!);
    });
  }
}

/** The first bit in [from, to) that is clear in both maps, or -1. */
function firstUsable(bits: Buffer, committed: Buffer, from: number, to: number): number {
  for (let bit = from; bit < to; ) {
    const byte = bits[bit >>> 3]! | committed[bit >>> 3]!;
    if (byte === 0xff) bit = (bit | 7) + 1;
    else if (byte & (1 << (bit & 7))) bit++;
    else return bit;
  }
  return -1;
}
