/**
 * Which blocks snapshots hold. The live volume is checked in the light of this, so it comes first.
 * An open volume takes a damaged free map for a full one. Here it is worked out from the tree.
 */
import { type Device, readBlock } from "../../../device/device.js";
import { hasBit, setBit, writeEmptyFreeMap } from "../../../format/bitmap.js";
import type { Environment } from "../../../format/environment.js";
import { LOG_START } from "../../../format/layout.js";
import type { Saved } from "../../../format/snapshots.js";
import { layoutOf, profileOf, type Superblock } from "../../../format/superblock.js";
import { ChecksumTable } from "../../../journal/checksum-table.js";
import type { LogCopy } from "../../../journal/recovery.js";
import { addBits, BlockSet } from "../../../snapshots/block-set.js";
import { Catalogue, type Flaws } from "../../../snapshots/catalogue.js";
import type { Medium } from "../../../snapshots/chain.js";
import type { Scheduler, Thread } from "../../../threads/thread.js";
import { type Kept, looksLikeFreeMap } from "../evidence.js";
import { type Mend, type Source, walkSnapshot } from "./view.js";

/** Names one version of a block. */
export const keyOf = (block: number, entry: Saved | undefined) => `${block} ${entry?.place}`;

export class Holdings implements Source, Kept {
  /** The blocks that any snapshot uses. */
  readonly used: BlockSet;
  /** The blocks that hold copies and pieces, and those that should hold more than one. */
  readonly places: BlockSet;
  readonly crowded = new Set<number>();
  /** The damaged free maps, as they should be. */
  readonly maps = new Map<string, Mend>();
  /** The blocks that the live volume has newer than their homes. */
  pending = new Map<number, LogCopy>();
  private readonly saved: BlockSet;

  private constructor(
    readonly medium: Medium,
    readonly superblock: Superblock,
    readonly environment: Environment,
    readonly table: ChecksumTable,
    readonly catalogue: Catalogue,
    readonly flaws: Flaws,
  ) {
    this.used = new BlockSet(medium.layout);
    this.places = new BlockSet(medium.layout);
    this.saved = new BlockSet(medium.layout);
    const occupy = (place: number) =>
      this.places.has(place) ? this.crowded.add(place) : this.places.add(place);
    catalogue.blocks.filter((block) => medium.layout.isData(block)).forEach(occupy);
    for (const { saved } of catalogue.snapshots) {
      for (const { block, place } of saved.entries()) {
        this.saved.add(block);
        occupy(place);
      }
    }
  }

  /** `logged` is what the log holds. */
  static *read(
    device: Device,
    superblock: Superblock,
    logged: Map<number, LogCopy>,
    { scheduler, environment }: { scheduler: Scheduler; environment: Environment },
  ): Thread<Holdings> {
    const layout = layoutOf(superblock);
    const medium = { device, layout, crc32: environment.crc32 };
    const [catalogue, flaws] = yield* Catalogue.read(medium, superblock.snapshots);
    const { checksumBlocks } = profileOf(superblock);
    const table = new ChecksumTable(device, layout, checksumBlocks, scheduler);
    const holdings = new Holdings(medium, superblock, environment, table, catalogue, flaws);
    yield* holdings.survey(logged);
    return holdings;
  }

  hasPlace(block: number): boolean {
    return this.places.has(block);
  }

  keeps(block: number): boolean {
    return this.used.has(block) || this.places.has(block);
  }

  isSaved(block: number): boolean {
    return this.saved.has(block);
  }

  mendedMap(block: number, entry: Saved | undefined): Buffer | undefined {
    return this.maps.size > 0 ? this.maps.get(keyOf(block, entry))?.data : undefined;
  }

  /** It leaves no inode that has changed since, or that snapshots may have lost the name of too. */
  *leftBehind(): Thread<(block: number) => boolean> {
    const { newest, snapshots } = this.catalogue;
    if (!newest) return () => false;
    const { problems, evidence } = (yield* walkSnapshot(this, snapshots.length - 1)).findings;
    const wasDeleted = (block: number) => this.maps.size === 0 && !evidence.isUsed(block);
    return (block) =>
      this.used.has(block) &&
      !(newest.saved.has(block) || this.pending.has(block)) &&
      (problems.length === 0 || wasDeleted(block));
  }

  /** A group's free map in each snapshot. Those that share it share the buffer. */
  *mapsOf(group: number): Thread<(Buffer | undefined)[]> {
    const { snapshots } = this.catalogue;
    const block = this.medium.layout.freeMapBlock(group);
    const maps = Array<Buffer | undefined>(snapshots.length).fill(undefined);
    let sharers: number[] = [];
    for (const [index, { saved, groups }] of snapshots.entries()) {
      if (group < groups) sharers.push(index);
      const entry = saved.get(block);
      if (sharers.length === 0 || !(entry || index === snapshots.length - 1)) continue;
      const bits = this.mendedMap(block, entry) ?? (yield* this.readMap(group, entry, sharers));
      for (const sharer of sharers) maps[sharer] = bits;
      sharers = [];
    }
    return maps;
  }

  private *survey(logged: Map<number, LogCopy>): Thread<void> {
    const { catalogue, medium } = this;
    const restored = catalogue.indexOf(this.superblock.snapshots.restoring);
    const wanted = new BlockSet(medium.layout);
    for (let group = 0, count = catalogue.groupCount; group < count; group++) {
      const maps = yield* this.mapsOf(group);
      for (const bits of new Set(maps)) if (bits) this.used.addGroup(group, bits);
      if (maps[restored]) wanted.addGroup(group, maps[restored]);
    }
    // A block that was freed may hold a copy by now, though the log still has its old contents.
    this.pending = new Map([...logged].filter(([block]) => !this.hasPlace(block)));
    for (const { saved } of restored < 0 ? [] : catalogue.snapshots.slice(restored).reverse()) {
      for (const { block, place, checksum } of saved.entries()) {
        if (wanted.has(block))
          this.pending.set(block, { block, checksum, position: place - LOG_START });
      }
    }
  }

  private *readMap(group: number, entry: Saved | undefined, sharers: number[]): Thread<Buffer> {
    const { device, layout, crc32 } = this.medium;
    const block = layout.freeMapBlock(group);
    const data = yield* readBlock(device, entry?.place ?? block, layout.blockSize);
    const checksum = entry?.checksum ?? (yield* this.table.get(block, 1))[0];
    const isRight = () => crc32(data, block) === checksum;
    if (isRight() && looksLikeFreeMap(data, layout, group)) return data;
    writeEmptyFreeMap(data, layout, group);
    // Damage may hide from one snapshot's tree what another's still leads to.
    for (const index of sharers) {
      const { evidence, reached } = (yield* walkSnapshot(this, index)).findings;
      const salvaged = evidence.freeMaps[group];
      if (salvaged) addBits(data, salvaged);
      for (let at = layout.dataStart(group); !salvaged && at < layout.groupEnd(group); at++)
        if (hasBit(reached, at) && !this.hasPlace(at)) setBit(data, at % layout.groupSize);
      if (isRight()) break;
    }
    this.maps.set(keyOf(block, entry), { index: sharers.at(-1)!, block, data });
    return data;
  }
}
