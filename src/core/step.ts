/** How many blocks one step of a transaction may dirty. */
import type { Layout } from "../format/layout.js";

/**
 * The most apart from file contents. The worst is a rename whose new name splits a directory at
 * every level, each new block in another group.
 */
export const STEP_BLOCKS = 64;

/** The most of a file's contents. */
export function writeLimit({ logBlocks }: Layout): number {
  return Math.min(256, logBlocks / 4);
}
