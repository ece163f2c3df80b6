/** What every block of a volume is, and whose. */

import type { Volume } from "../../core/volume.js";
import type { Role } from "../../format/layout.js";
import type { Thread } from "../../threads/thread.js";
import { labelOf, type OwnedRun, Paths, type Surveyed, survey } from "./survey.js";

export interface Region extends Omit<OwnedRun, "role"> {
  role: Role | "free";
  /** The inode that it belongs to, or 0. */
  owner: number;
}

export class Atlas {
  readonly paths = new Paths();
  /** The blocks that files have, in order. */
  readonly owned: Region[] = [];

  constructor(readonly volume: Volume) {}

  *fill(visit?: (file: Surveyed) => void): Thread<this> {
    yield* survey(this.volume, (file) => {
      this.paths.add(file.number, file.parent, file.name);
      for (const run of file.runs ?? []) this.owned.push({ ...run, owner: file.number });
      visit?.(file);
    });
    this.owned.sort((a, b) => a.start - b.start);
    return this;
  }

  /** The one block. */
  regionOf(block: number): Region {
    let low = 0;
    for (let high = this.owned.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.owned[middle]!.start <= block) low = middle + 1;
      else high = middle;
    }
    const run = this.owned[low - 1];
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
    const { role, owner } = this.regionOf(block);
    return labelOf(role, owner ? this.paths.of(owner) : undefined);
  }

  /** All the blocks of the groups that have been used, in order. */
  regions(): Region[] {
    const { layout, summary } = this.volume.disk;
    const regions: Region[] = [];
    const end = layout.groupEnd(summary.initialisedGroups - 1);
    let next = 0;
    for (let block = 0; block < end; block += regions.at(-1)!.count) {
      while (next < this.owned.length && this.owned[next]!.start < block) next++;
      const run = this.owned[next];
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
