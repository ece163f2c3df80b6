/** What every block of a volume is, and whose. An atlas of a snapshot shows the volume as then. */

import { rootOf } from "../../core/snapshots/directory.js";
import type { Volume } from "../../core/volume.js";
import type { Role } from "../../format/layout.js";
import { SNAPSHOTS_NAMES } from "../../format/snapshots.js";
import type { Snapshot } from "../../snapshots/catalogue.js";
import type { Thread } from "../../threads/thread.js";
import { heldRuns, labelOfPart, type Part, partsOf, type SnapshotRole } from "./snapshot-blocks.js";
import { labelOf, type OwnedRun, Paths, type Surveyed, survey } from "./survey.js";

export interface Region extends Omit<OwnedRun, "role"> {
  role: Role | SnapshotRole | "free";
  /** The inode that it belongs to, or 0. */
  owner: number;
}

const byStart = (a: Region, b: Region) => a.start - b.start;

export class Atlas {
  readonly paths = new Paths();
  /** The blocks that files have, in order. */
  readonly owned: Region[] = [];
  /** Those, and the blocks that only snapshots have, in order. */
  taken = this.owned;
  parts = new Map<number, Part>();
  private readonly ofSnapshots = new Map<number, Atlas>();

  constructor(
    readonly volume: Volume,
    private readonly snapshot?: Snapshot,
  ) {}

  *fill(visit?: (file: Surveyed) => void): Thread<this> {
    const { volume, snapshot } = this;
    const note = (file: Surveyed): void => {
      this.paths.add(file.number, file.parent, file.name);
      for (const run of file.runs ?? []) this.owned.push({ ...run, owner: file.number });
      visit?.(file);
    };
    const name = Buffer.from(`/${SNAPSHOTS_NAMES[0]}/${snapshot?.name}`);
    yield* survey(volume, note, snapshot && { number: rootOf(snapshot), parent: 0, name });
    this.owned.sort(byStart);
    if (!snapshot && volume.disk.monitor.snapshots.exist) this.addSnapshotBlocks();
    return this;
  }

  /** It surveys all the snapshot's files, but only once. */
  *of(snapshot: Snapshot): Thread<Atlas> {
    if (!this.ofSnapshots.has(snapshot.id))
      this.ofSnapshots.set(snapshot.id, yield* new Atlas(this.volume, snapshot).fill());
    return this.ofSnapshots.get(snapshot.id)!;
  }

  private addSnapshotBlocks(): void {
    const { disk } = this.volume;
    this.parts = partsOf(disk.monitor.snapshots.catalogue);
    const parts = [...this.parts].map(([start, { role }]) => ({ start, count: 1, role, owner: 0 }));
    const known = this.owned.concat(parts).sort(byStart);
    const held = heldRuns(disk, known).map((run): Region => ({ ...run, role: "held", owner: 0 }));
    this.taken = known.concat(held).sort(byStart);
  }

  /** The one block. */
  regionOf(block: number): Region {
    let low = 0;
    for (let high = this.taken.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.taken[middle]!.start <= block) low = middle + 1;
      else high = middle;
    }
    const run = this.taken[low - 1];
    if (!run || block >= run.start + run.count) {
      return {
        start: block,
        count: 1,
        role: this.volume.disk.layout.fixedRole(block) ?? "free",
        owner: 0,
      };
    }
    return {
      ...run,
      start: block,
      count: 1,
      index: run.index === undefined ? undefined : run.index + block - run.start,
    };
  }

  labelOf(block: number): string {
    const part = this.parts.get(block);
    if (part) return labelOfPart(part);
    const { role, owner } = this.regionOf(block);
    return labelOf(role, owner ? this.paths.of(owner) : undefined);
  }

  /** All the blocks of the groups that have been used, in order. */
  regions(): Region[] {
    const { layout, summary } = this.volume.disk;
    const regions: Region[] = [];
    // What snapshots keep may lie in a group that the live volume has never used.
    const last = layout.groupOf(this.taken.at(-1)?.start ?? 0);
    const end = layout.groupEnd(Math.max(summary.initialisedGroups - 1, last));
    let next = 0;
    for (let block = 0; block < end; block += regions.at(-1)!.count) {
      while (next < this.taken.length && this.taken[next]!.start < block) next++;
      const run = this.taken[next];
      const role = layout.fixedRole(block);
      let stop = block + 1;
      if (role) while (stop < end && layout.fixedRole(stop) === role) stop++;
      else stop = Math.min(run?.start ?? end, layout.groupEnd(layout.groupOf(block)));
      regions.push(
        run?.start === block
          ? run
          : { start: block, count: stop - block, role: role ?? "free", owner: 0 },
      );
    }
    return regions;
  }
}
