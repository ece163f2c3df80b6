/**
 * What snapshots keep on disk: a table with a row for each, and each one's list of saved blocks.
 * Both are strings of bytes that lie in a chain of blocks, and the superblock leads to them.
 */
import { struct, time, u8, u32, type ValueOf } from "../encoding/struct.js";

export const MAX_SNAPSHOTS = 1024;

/** Leads to one piece of a chain, which is stored twice. All zeros stand for an empty chain. */
export const Link = struct({ block: u32, twin: u32, checksum: u32 });
export type Link = ValueOf<typeof Link>;
export const NO_LINK: Link = { block: 0, twin: 0, checksum: 0 };

export const PieceHeader = struct({ previous: Link, length: u32 });

/** The part of the superblock that concerns snapshots. */
export const SnapshotRoot = struct({
  table: Link,
  /** The newest snapshot's list. It grows at checkpoints, which then leave the table alone. */
  newestList: Link,
  /** The id of the snapshot that is being restored, or 0. */
  restoring: u32,
});
export type SnapshotRoot = ValueOf<typeof SnapshotRoot>;
export const NO_SNAPSHOTS: SnapshotRoot = { table: NO_LINK, newestList: NO_LINK, restoring: 0 };

/** A row of the table. The name follows it. */
export const Row = struct({
  id: u32,
  created: time,
  /** How many groups had a free map. */
  groups: u32,
  list: Link,
  nameLength: u8,
});

/** An entry of a list: what `block` held now lies in `place`, and has this checksum. */
export const Saved = struct({ block: u32, place: u32, checksum: u32 });
export type Saved = ValueOf<typeof Saved>;

/**
 * In memory, block `b` of the snapshot with the id `i` has the number `i * SNAPSHOT_SPAN + b`, and
 * so has an inode in that block. One cache and one table of inodes thus serve every snapshot.
 */
export const SNAPSHOT_SPAN = 2 ** 32;
export const MAX_SNAPSHOT_ID = 2 ** 21 - 1;

/** The inode number of the directory that lists the snapshots. No block holds it. */
export const SNAPSHOTS_INODE = SNAPSHOT_SPAN;

/** The names that lead there from the root. A file of the user's may have taken the first. */
export const SNAPSHOTS_NAMES = [".snapshots", ".pintosfs-snapshots"];

/** Whether a block or an inode is part of a snapshot, or is the directory of them. */
export function isFrozen(number: number): boolean {
  return number >= SNAPSHOT_SPAN;
}

/** What to add to the pointers in a block. It is 0 in the live volume. */
export function baseOf(number: number): number {
  return number - (number >>> 0);
}
