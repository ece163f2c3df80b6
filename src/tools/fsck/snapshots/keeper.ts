/**
 * Keeps snapshots while fsck writes. It is the store of an open volume, but goes by what the check
 * found instead of by free maps, which may be damaged or wrong.
 */
import { type Device, readBlock } from "../../../device/device.js";
import { hasBit } from "../../../format/bitmap.js";
import type { Saved } from "../../../format/snapshots.js";
import { INCOMPATIBLE_FEATURE, type Superblock } from "../../../format/superblock.js";
import { FailStopDevice } from "../../../journal/fail-stop-device.js";
import { Journal } from "../../../journal/journal.js";
import { addBits } from "../../../snapshots/block-set.js";
import { rewriteCatalogue } from "../../../snapshots/changes.js";
import { FreePlaces } from "../../../snapshots/free-places.js";
import { SnapshotStore } from "../../../snapshots/store.js";
import type { Scheduler, Thread } from "../../../threads/thread.js";
import type { Findings } from "../findings.js";
import type { SnapshotFindings } from "./check.js";
import { type Holdings, keyOf } from "./holdings.js";

/** Two that are given the same make the same writes, so what one tried the other can do. */
export class Keeper extends SnapshotStore {
  /** Without `live` it keeps nothing, which suits the copy on which the live volume is checked. */
  constructor(
    device: Device,
    private readonly holdings: Holdings,
    scheduler: Scheduler,
    private readonly live?: Findings,
  ) {
    const { superblock, environment, medium } = holdings;
    const guard = new FailStopDevice(device, scheduler, () => {});
    const journal = new Journal(guard, superblock, scheduler, environment, () => false);
    super({ ...medium, device: guard }, journal, scheduler);
    if (!live) return;
    this.catalogue = holdings.catalogue;
    this.used.addAll(holdings.used);
    this.kept.addAll(holdings.used).addAll(holdings.places);
  }

  override freePlaces(): FreePlaces {
    const liveMap = (group: number) => this.neededIn(group);
    const summary = { initialisedGroups: 0, searchStart: 0 };
    const keptIn = (group: number) => this.keptIn(group);
    return new FreePlaces(this.medium.layout, { summary, liveMap }, keptIn, () => false);
  }

  /** What goes is not reused, since damage may have given it a second owner. */
  override exchange(_gone: number[], come: Set<number>): void {
    super.exchange([], come);
  }

  /** Brings home what the log holds, or what a restore has yet to. */
  *emptyLog(changes: Partial<Superblock>): Thread<void> {
    const { journal, medium } = this;
    const { layout } = medium;
    // A killed process may have left its last commit only in the host's memory.
    yield* medium.device.flush();
    const { restoring } = journal.superblock.snapshots;
    const dropsFree = this.exist && !restoring;
    for (const [block, copy] of this.holdings.pending) {
      const isNeeded = () =>
        hasBit(this.live!.reached, block) || this.live!.evidence.isUsed(block) === true;
      if (!dropsFree || !layout.isData(block) || isNeeded()) journal.copies.set(block, copy);
    }
    // A restore has saved what it overwrites before it began.
    if (dropsFree) yield* this.save([...journal.copies.keys()], yield* this.census());
    const { snapshots, incompatibleFeatures } = { ...journal.superblock, ...changes };
    yield* journal.checkpoint({
      ...changes,
      snapshots: { ...snapshots, restoring: 0 },
      incompatibleFeatures: incompatibleFeatures & ~INCOMPATIBLE_FEATURE.restoring,
    });
  }

  /** It works on a copy in memory, whose log is empty. */
  *mend({ mends, contested, needsCatalogue }: SnapshotFindings): Thread<void> {
    const { catalogue, journal } = this;
    const { device, layout, crc32 } = this.medium;
    const lists = catalogue.snapshots.map(({ saved }) => [...saved.entries()]);
    const byPlace = new Map<string, Saved>();
    const places = this.freePlaces();
    for (const entry of lists.flat()) {
      byPlace.set(keyOf(entry.block, entry), entry);
      if (!contested.has(entry.place)) continue;
      const data = yield* readBlock(device, entry.place, layout.blockSize);
      entry.place = (yield* places.take(1))[0]!;
      yield* device.write(entry.place, [data]);
    }
    this.exchange([], places.given);
    let isStale = needsCatalogue;
    for (const { index, block, data } of mends.values()) {
      const entry = byPlace.get(keyOf(block, catalogue.find(index, block)[0]));
      const checksum = crc32(data, block);
      yield* device.write(entry?.place ?? block, [data]);
      if (entry) isStale ||= entry.checksum !== checksum;
      if (entry) entry.checksum = checksum;
      else yield* journal.checksums.set(block, [checksum]);
    }
    if (isStale) yield* rewriteCatalogue(this, lists);
  }

  /** All that the check read, for it may have to be made again, and all that is marked as used. */
  private *neededIn(group: number): Thread<Buffer> {
    const { reached, evidence, layout } = this.live!;
    const start = group * layout.blockSize;
    const bits = Buffer.from(reached.subarray(start, start + layout.blockSize));
    return addBits(bits, evidence.freeMaps[group] ?? bits);
  }
}
