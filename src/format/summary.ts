/** The summary block: what changes with the tree, and so is journaled, unlike the superblock. */

import { struct, u32, type ValueOf } from "../encoding/struct.js";
import type { Layout } from "./layout.js";

export const SummaryFields = struct({
  /** Used rather than free, so that growing a volume changes the superblock alone. */
  usedBlocks: u32,
  inodeCount: u32,
  /** Groups from this one on have never been used, and their free maps are not written yet. */
  initialisedGroups: u32,
  /** Where the search for a free block starts. Only a hint. */
  searchStart: u32,
  firstOrphan: u32,
  nextGeneration: u32,
});
export type Summary = ValueOf<typeof SummaryFields>;

export function isSoundSummary(
  { initialisedGroups, usedBlocks }: Summary,
  layout: Layout,
): boolean {
  const hasGroups = initialisedGroups >= 1 && initialisedGroups <= layout.groupCount;
  return hasGroups && usedBlocks <= layout.dataBlocks;
}
