/**
 * Works out which blocks are whose, from the free maps of the live volume and of each snapshot.
 * Nothing of this is stored, so nothing of it can be wrong after a crash.
 *
 * A census reads the volume beneath the cache, so it is good only from a commit to the next step.
 */
import { SUMMARY_BLOCK } from "../format/layout.js";
import type { Saved } from "../format/snapshots.js";
import { isSoundSummary, type Summary, SummaryFields } from "../format/summary.js";
import type { Journal } from "../journal/journal.js";
import type { Thread } from "../threads/thread.js";
import { addBits, BlockSet, countBeyond } from "./block-set.js";
import type { Catalogue } from "./catalogue.js";
import type { Medium } from "./chain.js";

export class Census {
  /** Whether a snapshot's free map that it has read was damaged. */
  metDamage = false;
  private readonly liveMaps = new Map<number, Buffer>();

  private constructor(
    private readonly medium: Medium,
    private readonly journal: Journal,
    public summary: Pick<Summary, "initialisedGroups" | "searchStart">,
  ) {}

  static *take(medium: Medium, journal: Journal): Thread<Census> {
    const { layout } = medium;
    const census = new Census(medium, journal, {
      initialisedGroups: layout.groupCount,
      searchStart: 0,
    });
    const summary = SummaryFields.read(yield* census.read(SUMMARY_BLOCK, "live"), 0);
    if (isSoundSummary(summary, layout)) census.summary = summary;
    return census;
  }

  /** The live volume's free map of a group, if it has one. */
  *liveMap(group: number): Thread<Buffer | undefined> {
    if (group < this.summary.initialisedGroups && !this.liveMaps.has(group))
      this.liveMaps.set(group, yield* this.read(this.medium.layout.freeMapBlock(group), "live"));
    return this.liveMaps.get(group);
  }

  /** The blocks that are in use in any of the snapshots at the indexes [from, to). */
  *usedBy(catalogue: Catalogue, from: number, to: number): Thread<BlockSet> {
    const used = new BlockSet(this.medium.layout);
    for (let group = 0, count = catalogue.groupCount; group < count; group++) {
      for (const bits of new Set(yield* this.mapsOf(catalogue, group, from, to)))
        if (bits) used.addGroup(group, bits);
    }
    return used;
  }

  /** How many data blocks of a set the live volume has as free. */
  *countFree(blocks: BlockSet): Thread<number> {
    let count = 0;
    for (const [group, bits] of blocks.groups)
      count += countBeyond(this.medium.layout, group, bits, yield* this.liveMap(group));
    return count;
  }

  /** For each snapshot, how many blocks of files and directories only it needs. */
  *exclusiveBlocks(catalogue: Catalogue): Thread<number[]> {
    const { layout } = this.medium;
    const { snapshots } = catalogue;
    const counts = snapshots.map(() => 0);
    const earlier = new BlockSet(layout);
    for (let group = 0, count = catalogue.groupCount; group < count; group++) {
      const maps = yield* this.mapsOf(catalogue, group, 0, snapshots.length);
      const seen = Buffer.from((yield* this.liveMap(group)) ?? Buffer.alloc(layout.blockSize));
      const shared = Buffer.alloc(layout.blockSize);
      for (const [index, bits] of maps.entries()) {
        const { saved } = snapshots[index]!;
        for (const { block } of saved.entries(layout.groupStart(group), layout.groupEnd(group)))
          if (!isHandedOn(catalogue, index, earlier, block)) counts[index]!++;
        if (!bits || bits === maps[index - 2]) continue;
        for (let at = 0; at < bits.length; at++) shared[at]! |= seen[at]! & bits[at]!;
        addBits(seen, bits);
        earlier.addGroup(group, bits);
      }
      for (const [index, bits] of maps.entries())
        if (bits && bits !== maps[index - 1])
          counts[index]! += countBeyond(layout, group, bits, shared);
    }
    return counts;
  }

  /** A group's free map in each snapshot of [from, to). Those that share it share the buffer. */
  private *mapsOf(catalogue: Catalogue, group: number, from: number, to: number) {
    const block = this.medium.layout.freeMapBlock(group);
    const maps: (Buffer | undefined)[] = [];
    let source: Saved | "home" = catalogue.find(to, block)[0] ?? "home";
    let bits: Buffer | undefined;
    for (let index = to - 1; index >= from; index--) {
      const { saved, groups } = catalogue.snapshots[index]!;
      const entry = saved.get(block);
      if (entry) [source, bits] = [entry, undefined];
      if (group < groups) bits ??= yield* this.read(block, source);
      maps.push(group < groups ? bits : undefined);
    }
    return maps.reverse();
  }

  /** A damaged block reads as all ones: as a free map, that keeps the whole group from harm. */
  private *read(block: number, source: Saved | "home" | "live"): Thread<Buffer> {
    const { device, layout, crc32 } = this.medium;
    const data = Buffer.alloc(layout.blockSize);
    let checksum: number | undefined;
    if (source === "live") [checksum] = yield* this.journal.readUnverified(block, [data]);
    else if (source === "home") [checksum] = yield* this.journal.readHomes(block, [data]);
    else {
      yield* device.read(source.place, [data]);
      checksum = source.checksum;
    }
    if (crc32(data, block) === checksum) return data;
    this.metDamage ||= source !== "live";
    return data.fill(0xff);
  }
}

/**
 * Whether a block that the snapshot at `index` has saved passes to the one before when it is
 * deleted. `earlier` has the blocks that are in use in those before it.
 */
export function isHandedOn(catalogue: Catalogue, index: number, earlier: BlockSet, block: number) {
  return earlier.has(block) && !catalogue.snapshots[index - 1]!.saved.has(block);
}
