/** The blocks that snapshots keep, and which snapshot each of them serves. */
import type { Disk } from "../../core/disk.js";
import type { Run } from "../../core/free-map.js";
import { errnoOf } from "../../device/errors.js";
import { hasBit } from "../../format/bitmap.js";
import { type Saved, SNAPSHOT_SPAN } from "../../format/snapshots.js";
import type { Catalogue, Snapshot } from "../../snapshots/catalogue.js";
import type { Thread } from "../../threads/thread.js";

/** A "held" block is one that the live volume has freed. The others are parts. */
export type SnapshotRole = "held" | Part["role"];

/** A block that was written for snapshots: the copy of an overwritten one, or a chain's piece. */
export type Part =
  | { role: "saved copy"; snapshot: Snapshot; entry: Saved }
  | { role: "snapshot list"; snapshot: Snapshot; pieces: number[] }
  | { role: "snapshot table"; snapshot?: undefined; pieces: number[] };

export const nameOf = ({ name }: Snapshot) => `snapshot ${JSON.stringify(name.toString())}`;

export function partsOf({ snapshots, table }: Catalogue): Map<number, Part> {
  const parts = new Map<number, Part>();
  const ofTable: Part = { role: "snapshot table", pieces: table.blocks };
  for (const block of ofTable.pieces) parts.set(block, ofTable);
  for (const snapshot of snapshots) {
    const ofList: Part = { role: "snapshot list", snapshot, pieces: snapshot.chain.blocks };
    for (const block of ofList.pieces) parts.set(block, ofList);
    for (const entry of snapshot.saved.entries())
      parts.set(entry.place, { role: "saved copy", snapshot, entry });
  }
  return parts;
}

export function labelOfPart(part: Part): string {
  if (part.role === "snapshot table") return part.role;
  const of = part.role === "saved copy" ? `block ${part.entry.block} in ` : "";
  return `${part.role} of ${of}${nameOf(part.snapshot)}`;
}

/** Adds a block to runs that are in order. */
function extend(runs: Run[], block: number): void {
  const last = runs.at(-1);
  if (last && last.start + last.count === block) last.count++;
  else runs.push({ start: block, count: 1 });
}

/** What snapshots use beyond `taken`, which is in order. */
export function heldRuns({ layout, monitor }: Disk, taken: Run[]): Run[] {
  const runs: Run[] = [];
  let next = 0;
  for (const [group, bits] of [...monitor.snapshots.used.groups].sort(([a], [b]) => a - b)) {
    for (let block = layout.dataStart(group); block < layout.groupEnd(group); block++) {
      if (!hasBit(bits, block % layout.groupSize)) continue;
      while (taken[next] && taken[next]!.start + taken[next]!.count <= block) next++;
      if (!taken[next] || block < taken[next]!.start) extend(runs, block);
    }
  }
  return runs;
}

/** Those of the live volume's blocks, which are in order, that a snapshot reads too. */
export function sharedRuns({ monitor: { snapshots } }: Disk, owned: Run[]) {
  const runs: Run[] = [];
  for (const { start, count } of snapshots.exist ? owned : [])
    for (let block = start; block < start + count; block++)
      if (snapshots.mustSave(block)) extend(runs, block);
  return runs.map(({ start, count }): [number, number] => [start, count]);
}

/** The newest snapshot that uses a block, of `last` and those before it. */
export function* newestUser(disk: Disk, block: number, last?: Snapshot) {
  const { layout, monitor } = disk;
  const { snapshots } = monitor.snapshots.catalogue;
  const group = layout.groupOf(block);
  const isIn = function* ({ id, groups }: Snapshot): Thread<boolean> {
    if (group >= groups) return false;
    const map = id * SNAPSHOT_SPAN + layout.freeMapBlock(group);
    try {
      return hasBit(yield* disk.readBlock(map, "free map", 0), block % layout.groupSize);
    } catch (error) {
      // A damaged free map keeps its whole group.
      if (errnoOf(error) === "EIO") return true;
      throw error;
    }
  };
  for (const snapshot of snapshots.slice(0, last && snapshots.indexOf(last) + 1).reverse())
    if (yield* isIn(snapshot)) return snapshot;
  return undefined;
}
