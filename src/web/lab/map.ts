/** The disk as the lab draws it: every run of blocks with its role and its owner. */
import type { Atlas } from "../../tools/inspect/atlas.js";
import { describeVolume } from "../../tools/inspect/describe.js";
import { sharedRuns } from "../../tools/inspect/snapshot-blocks.js";
import type { MapData, MapRun } from "../pages/data.js";

export function mapWithOwners(atlas: Atlas): MapData & { paths: Record<number, string> } {
  const { disk } = atlas.volume;
  const counts: Record<string, number> = { directory: 0, pointers: 0, data: 0, attributes: 0 };
  for (let block = 0; block < disk.layout.blockCount; block++) {
    const { role } = atlas.regionOf(block);
    const kind = role.includes("indirect") ? "pointers" : role;
    counts[kind] = (counts[kind] ?? 0) + 1;
  }
  const runs = atlas
    .regions()
    .map(({ start, count, role, owner, index }): MapRun => [start, count, role, owner, index]);
  const paths = Object.fromEntries(atlas.owned.map(({ owner }) => [owner, atlas.paths.of(owner)]));
  return {
    volume: describeVolume(disk),
    counts,
    runs,
    shared: sharedRuns(disk, atlas.owned),
    paths,
  };
}
