/**
 * The layer between the journal and the cache that keeps old blocks for snapshots.
 *
 * A snapshot is the volume as it stood in its homes at one checkpoint. Two rules keep it so:
 *   - A block that any snapshot uses is never given to anything else, even after it is freed.
 *   - Before a checkpoint overwrites such a block, its contents are copied to a free block and
 *     entered in the newest snapshot's list, unless that list has the block already.
 * So a snapshot finds a block in its own list or the first later one that has it, or else at home.
 *
 * Nothing here goes through the log. A change is written to free blocks, and takes effect with one
 * write of the superblock. Whoever makes one has just committed, and keeps every step out.
 */
import { runsOf } from "../device/device.js";
import { damaged, FsError } from "../device/errors.js";
import { hasBit } from "../format/bitmap.js";
import { type Layout, LOG_START } from "../format/layout.js";
import { baseOf, isFrozen, Saved, SNAPSHOT_SPAN } from "../format/snapshots.js";
import { INCOMPATIBLE_FEATURE, READ_ONLY_FEATURE, type Superblock } from "../format/superblock.js";
import type { Journal } from "../journal/journal.js";
import type { LogCopy } from "../journal/recovery.js";
import { Lock } from "../threads/synch.js";
import type { Scheduler, Thread } from "../threads/thread.js";
import { addBits, BlockSet } from "./block-set.js";
import { Catalogue, type Flaws } from "./catalogue.js";
import { Census } from "./census.js";
import { type Medium, pieceBytes } from "./chain.js";
import { copyAside } from "./copy-aside.js";
import { FreePlaces } from "./free-places.js";
import type { Readers } from "./readers.js";
import { encodeSaved } from "./saved-list.js";

/** The summary is saved outside any step, and adding to a chain writes its last piece anew. */
const SPARE_BLOCKS = 8;

export class SnapshotStore {
  catalogue = Catalogue.EMPTY;
  flaws: Flaws = { blocks: [], lost: [] };
  /** Blocks that have changed, and that the next checkpoint must save. */
  readonly owed = new Set<number>();
  /** The blocks that any snapshot uses. */
  used: BlockSet;
  /** Those, and the blocks that hold copies and chains. */
  kept: BlockSet;
  /** How many of the kept blocks the live volume has as free. */
  private held = 0;
  private hasDamagedMap = false;
  /** Shared by those who read a snapshot, so that no block moves from under them. */
  private readonly reading: Lock;
  private readonly layout: Layout;

  constructor(
    readonly medium: Medium,
    readonly journal: Journal,
    scheduler: Scheduler,
    readonly readers?: Readers,
  ) {
    this.layout = medium.layout;
    this.used = new BlockSet(this.layout);
    this.kept = new BlockSet(this.layout);
    this.reading = new Lock(scheduler, "the snapshots");
  }

  /** It follows the journal's recovery. Reads then show a restore that was cut short as done. */
  *open(): Thread<void> {
    const { snapshots: root, readOnlyFeatures } = this.journal.superblock;
    if (!(readOnlyFeatures & READ_ONLY_FEATURE.snapshots)) return;
    [this.catalogue, this.flaws] = yield* Catalogue.read(this.medium, root);
    const restored = this.catalogue.indexOf(root.restoring);
    if (restored >= 0) this.journal.copies = yield* this.planRestore(restored);
    yield* this.recount();
    for (const block of this.journal.copies.keys()) this.willWrite(block);
  }

  get exist(): boolean {
    return this.catalogue.snapshots.length > 0;
  }

  /** Fails if damage hides which blocks snapshots hold. Only a repair may write then. */
  checkWritable(): void {
    const hasLosses = this.flaws.lost === "all" || this.flaws.lost.length > 0;
    if (!hasLosses && !this.hasDamagedMap) return;
    const part = hasLosses ? "the list" : "a free map";
    const remedy = "run `pintosfs fsck --repair`, or open it read-only";
    throw damaged(`${part} of ${this.medium.device.name}'s snapshots is damaged; ${remedy}`);
  }

  /** The blocks that the live volume has as free, but that snapshots have, or will need. */
  get blocksTaken(): number {
    if (!this.exist) return 0;
    // A deletion writes chains before it frees any, so there is always room for all of them.
    return this.held + this.catalogue.blockCount + SPARE_BLOCKS + this.costOf(this.owed.size);
  }

  /** What saving so many blocks takes: their copies, and twice the twin pieces of their list. */
  costOf(blocks: number): number {
    return blocks + 4 * Math.ceil((blocks * Saved.size) / pieceBytes(this.layout));
  }

  /** The blocks of a group that must not be allocated, even if the live volume has them as free. */
  keptIn(group: number): Buffer | undefined {
    let bits = this.kept.groups.get(group);
    if (!this.readers?.open.size) return bits;
    for (const { blocks } of this.readers.open) {
      const more = blocks.groups.get(group);
      if (more) bits = bits ? addBits(Buffer.from(bits), more) : more;
    }
    return bits;
  }

  /** Whether a snapshot reads a block from its home. */
  mustSave(block: number): boolean {
    return this.exist && this.used.has(block) && !this.catalogue.newest!.saved.has(block);
  }

  willWrite(block: number): void {
    if (this.mustSave(block)) this.owed.add(block);
  }

  /** Hears that the live volume has freed a block. Returns whether a snapshot holds on to it. */
  holdOnTo(block: number): boolean {
    if (!this.exist || !this.used.has(block)) return false;
    this.owed.delete(block);
    this.held++;
    return true;
  }

  read(first: number, buffers: Buffer[]): Thread<void> {
    return isFrozen(first) ? this.readFrozen(first, buffers) : this.journal.read(first, buffers);
  }

  write(blocks: number[], buffers: Buffer[]): Thread<void> {
    return this.journal.write(blocks, buffers);
  }

  /** The journal's checkpoint, after what it would overwrite has been saved. */
  *checkpoint(changes: Partial<Superblock> = {}): Thread<void> {
    const { journal, readers } = this;
    const { restoring } = journal.superblock.snapshots;
    if (journal.copies.size > 0 && (this.exist || readers?.open.size)) {
      const census = yield* this.census();
      const blocks = restoring ? [...journal.copies.keys()] : yield* this.loggedInUse(census);
      yield* this.save(blocks, census);
      if (readers)
        yield* readers.save(this.medium, blocks, () => this.freePlaces(census, () => false));
    }
    this.owed.clear();
    const finished = restoring
      ? fieldsFor({ ...journal.superblock, ...changes }, this.catalogue, 0)
      : {};
    yield* journal.checkpoint({ ...changes, ...finished });
  }

  /**
   * Saves those of the blocks that snapshots need, so that their homes may be overwritten. The
   * restore that they are saved for, if any, begins with the same write.
   */
  *save(blocks: number[], census: Census, restoring?: number): Thread<void> {
    const { catalogue, medium, journal } = this;
    const needed = blocks.filter((block) => this.mustSave(block));
    if (needed.length === 0) return;
    const { saved, chain } = catalogue.newest!;
    const places = this.freePlaces(census);
    const entries = yield* copyAside(medium, needed, places, (first, buffers) =>
      journal.readHomes(first, buffers),
    );
    const longer = yield* chain.extended(medium, encodeSaved(entries), places);
    yield* this.publish(catalogue.withNewestList(saved.with(entries), longer), restoring);
    this.exchange(chain.blocks.slice(-2), places.given);
  }

  /** Makes a catalogue, whose blocks have been written, the volume's own. A restore goes on. */
  *publish(catalogue: Catalogue, restoring = this.journal.superblock.snapshots.restoring) {
    yield* this.medium.device.flush();
    yield* this.journal.amend(fieldsFor(this.journal.superblock, catalogue, restoring));
    yield* this.reading.acquire();
    this.catalogue = catalogue;
    this.reading.release();
  }

  /** Accounts for blocks of chains and copies: some have gone, and others have come. */
  exchange(gone: number[], come: Set<number>): void {
    const freed = gone.filter((block) => !this.used.has(block));
    for (const block of freed) this.kept.delete(block);
    for (const block of come) this.kept.add(block);
    this.held += come.size - freed.length;
  }

  /** Works out anew which blocks are kept. */
  *recount(): Thread<void> {
    const { catalogue } = this;
    const census = yield* this.census();
    const used = yield* census.usedBy(catalogue, 0, catalogue.snapshots.length);
    const kept = new BlockSet(this.layout).addAll(used);
    for (const block of catalogue.blocks) kept.add(block);
    for (const { saved } of catalogue.snapshots)
      for (const { place } of saved.entries()) kept.add(place);
    this.held = yield* census.countFree(kept);
    this.hasDamagedMap = census.metDamage;
    this.used = used;
    this.kept = kept;
  }

  /** The saved blocks that make the volume what the snapshot at `index` is, as a log has them. */
  *planRestore(index: number): Thread<Map<number, LogCopy>> {
    const { catalogue } = this;
    const { snapshots } = catalogue;
    const census = yield* this.census();
    // The newest takes back what earlier ones need too, so that its whole list can go.
    const from = index === snapshots.length - 1 ? 0 : index;
    const wanted = yield* census.usedBy(catalogue, from, index + 1);
    this.hasDamagedMap ||= census.metDamage;
    const plan = new Map<number, LogCopy>();
    for (const { saved } of snapshots.slice(index)) {
      for (const { block, place, checksum } of saved.entries()) {
        if (wanted.has(block) && !plan.has(block))
          plan.set(block, { block, checksum, position: place - LOG_START });
      }
    }
    return plan;
  }

  /** The catalogue with the blocks that are owed in the newest list, each still in its home. */
  *asIfSaved(): Thread<Catalogue> {
    const { catalogue, journal } = this;
    if (!catalogue.newest) return catalogue;
    const entries: Saved[] = [];
    for (const block of this.owed) {
      const [checksum] = yield* journal.checksums.get(block, 1);
      entries.push({ block, place: block, checksum: checksum! });
    }
    return catalogue.withNewestList(catalogue.newest.saved.with(entries), catalogue.newest.chain);
  }

  census(): Thread<Census> {
    return Census.take(this.medium, this.journal);
  }

  freePlaces(census: Census, makeRoom = () => this.readers?.endAll() ?? false): FreePlaces {
    return new FreePlaces(this.layout, census, (group) => this.keptIn(group), makeRoom);
  }

  /** The blocks in the log that are still in use. The others' homes stay as they are. */
  private *loggedInUse(census: Census): Thread<number[]> {
    const { layout, kept, used } = this;
    const blocks: number[] = [];
    for (const copy of this.journal.copies.values()) {
      const { block } = copy;
      const bits = yield* census.liveMap(layout.groupOf(block));
      const isFree = !bits || !hasBit(bits, block % layout.groupSize);
      if (layout.isData(block) && (isFree || (kept.has(block) && !used.has(block))))
        copy.isDead = true;
      if (!copy.isDead) blocks.push(block);
    }
    return blocks;
  }

  private *readFrozen(number: number, buffers: Buffer[]): Thread<void> {
    yield* this.reading.acquire(true);
    try {
      const { catalogue, journal, medium } = this;
      const index = catalogue.indexOf(Math.floor(number / SNAPSHOT_SPAN));
      if (index < 0) throw new FsError("ESTALE");
      const first = number - baseOf(number);
      const entries = catalogue.find(index, first, buffers.length);
      const adjoins = (a: number, b: number) =>
        entries[a] ? entries[b]?.place === entries[a].place + 1 : !entries[b];
      for (const run of runsOf([...buffers.keys()], adjoins)) {
        const [start, entry] = [first + run[0]!, entries[run[0]!]];
        const data = run.map((at) => buffers[at]!);
        if (entry) yield* medium.device.read(entry.place, data);
        const checksums = entry
          ? run.map((at) => entries[at]!.checksum)
          : yield* journal.readHomes(start, data);
        const bad = data.findIndex(
          (bytes, at) => medium.crc32(bytes, start + at) !== checksums[at],
        );
        if (bad >= 0) throw damaged(`block ${start + bad} of a snapshot fails its checksum`);
      }
    } finally {
      this.reading.release();
    }
  }
}

/** What the superblock says of a catalogue. Each feature's bit is set only while it is needed. */
function fieldsFor(superblock: Superblock, catalogue: Catalogue, restoring: number) {
  const { readOnlyFeatures, incompatibleFeatures } = superblock;
  const flagged = (bits: number, bit: number, isSet: unknown) => (bits & ~bit) | (isSet ? bit : 0);
  return {
    snapshots: catalogue.rootFor(restoring),
    readOnlyFeatures: flagged(readOnlyFeatures, READ_ONLY_FEATURE.snapshots, catalogue.newest),
    incompatibleFeatures: flagged(incompatibleFeatures, INCOMPATIBLE_FEATURE.restoring, restoring),
  };
}
