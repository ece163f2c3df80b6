/** One snapshot as a volume of its own, so that the check of the live tree can walk it too. */
import { DeviceFilter } from "../../../device/device.js";
import type { Environment } from "../../../format/environment.js";
import type { Saved } from "../../../format/snapshots.js";
import type { Superblock } from "../../../format/superblock.js";
import type { ChecksumTable } from "../../../journal/checksum-table.js";
import type { Catalogue } from "../../../snapshots/catalogue.js";
import type { Medium } from "../../../snapshots/chain.js";
import type { Thread } from "../../../threads/thread.js";
import { checkVolume } from "../check-volume.js";
import { type CheckedBlock, Evidence } from "../evidence.js";
import { Findings } from "../findings.js";

/** What a repair will put where the snapshot at `index` reads `block`. */
export interface Mend {
  index: number;
  block: number;
  data: Buffer;
}

export interface Source {
  /** Its device has the homes as the last checkpoint left them. */
  readonly medium: Medium;
  readonly superblock: Superblock;
  readonly environment: Environment;
  readonly table: ChecksumTable;
  readonly catalogue: Catalogue;
  hasPlace(block: number): boolean;
  isSaved(block: number): boolean;
  mendedMap(block: number, entry: Saved | undefined): Buffer | undefined;
}

/** It stands in for the device and for the table of checksums. */
export class View extends DeviceFilter {
  constructor(
    readonly source: Source,
    private readonly index: number,
  ) {
    super(source.medium.device);
  }

  override *read(first: number, buffers: Buffer[]): Thread<void> {
    const { medium, catalogue } = this.source;
    yield* this.inner.read(first, buffers);
    for (const [at, entry] of this.entries(first, buffers.length).entries()) {
      const data = buffers[at]!;
      if (entry) yield* this.inner.read(entry.place, [data]);
      this.source.mendedMap(first + at, entry)?.copy(data);
      if (medium.layout.groupOf(first + at) >= catalogue.snapshots[this.index]!.groups)
        data.fill(0);
    }
  }

  *get(first: number, count: number): Thread<number[]> {
    const { table, medium } = this.source;
    const inHomes = yield* table.get(first, count);
    return this.entries(first, count).map((entry, at) => {
      const mended = this.source.mendedMap(first + at, entry);
      return mended ? medium.crc32(mended, first + at) : (entry?.checksum ?? inHomes[at]!);
    });
  }

  private entries(first: number, count: number): (Saved | undefined)[] {
    const none = Array<undefined>(count).fill(undefined);
    const isAnySaved = none.some((_, at) => this.source.isSaved(first + at));
    return isAnySaved ? this.source.catalogue.find(this.index, first, count) : none;
  }
}

/** It reads no contents but the `suspects`, and remembers each block that failed its checksum. */
class SnapshotEvidence extends Evidence {
  readonly verdicts = new Map<number, CheckedBlock>();

  constructor(
    view: View,
    private readonly suspects: Set<number>,
  ) {
    const { source } = view;
    super(view, source.medium.layout, view, source.environment, {
      hasPlace: (block) => source.hasPlace(block),
      // Without its free map, a snapshot's nameless inodes cannot be told from later ones.
      *leftBehind() {
        return () => true;
      },
    });
  }

  override *sweep(): Thread<void> {}

  override isSwept(first: number, count: number): boolean {
    for (let block = first; block < first + count; block++)
      if (this.suspects.has(block)) return false;
    return true;
  }

  override *weigh(block: number, data: Buffer): Thread<CheckedBlock> {
    const checked = yield* super.weigh(block, Buffer.from(data));
    this.verdicts.set(block, checked);
    return checked;
  }

  override noteDamaged(block: number): void {
    super.noteDamaged(block);
    const checked = this.verdicts.get(block);
    if (checked?.trust === "unverified") this.verdicts.set(block, { ...checked, trust: "suspect" });
  }
}

export function* walkSnapshot(source: Source, index: number, suspects = new Set<number>()) {
  // A crash casts no doubt on a snapshot.
  const superblock = { ...source.superblock, repair: { ...source.superblock.repair, doubts: 0 } };
  for (const disputed = new Set<number>(); ; ) {
    const evidence = new SnapshotEvidence(new View(source, index), suspects);
    const findings = new Findings(evidence, superblock, false);
    if (yield* checkVolume(findings, disputed, () => {}))
      return { findings, verdicts: [...evidence.verdicts.values()] };
  }
}
