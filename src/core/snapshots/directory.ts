/**
 * The directory `/.snapshots`, which has an entry for the root of each snapshot. Nothing of it is
 * stored. The root answers to its name while there are snapshots, but does not list it.
 */
import { dotEntries, type Entry, KEY } from "../../format/directory-node.js";
import { blankInode, type Inode, TYPE } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { withKeys } from "../../format/name-hash.js";
import { baseOf, SNAPSHOT_SPAN, SNAPSHOTS_INODE, SNAPSHOTS_NAMES } from "../../format/snapshots.js";
import type { Chain } from "../../snapshots/chain.js";
import type { SnapshotStore } from "../../snapshots/store.js";
import type { Disk } from "../disk.js";

const NAMES = SNAPSHOTS_NAMES.map((name) => Buffer.from(name));

/** The inode number of a snapshot's root. */
export function rootOf({ id }: { id: number }): number {
  return id * SNAPSHOT_SPAN + ROOT_INODE;
}

/** Where an entry that was read from a directory of a snapshot leads. */
export function frozenTarget(directory: number, { key, target }: Entry): number {
  const base = baseOf(directory);
  if (key === KEY.dotDot && directory === base + ROOT_INODE) return SNAPSHOTS_INODE;
  // A name for the root is damage, which stays recognisable.
  return key > KEY.dotDot && target === ROOT_INODE ? target : base + target;
}

export class SnapshotsDirectory {
  private known: { table: Chain; entries: Entry[]; roots: Set<number> } | undefined;

  constructor(
    private readonly disk: Disk,
    private readonly store: SnapshotStore,
  ) {}

  entryInRoot(name: Buffer, key: number): Entry | undefined {
    if (!this.store.exist || !NAMES.some((known) => known.equals(name))) return undefined;
    return { key, name, target: SNAPSHOTS_INODE, type: TYPE.directory };
  }

  /** Whether the snapshot that an inode is part of still exists. */
  holds(number: number): boolean {
    return this.contents.roots.has(baseOf(number) + ROOT_INODE);
  }

  /** It belongs to the owner of the live root, and dates from the newest snapshot. */
  inode({ uid, gid, birthtime }: Inode): Inode {
    const { snapshots, newest } = this.store.catalogue;
    const spec = { mode: TYPE.directory | 0o555, uid, gid };
    const inode = blankInode(SNAPSHOTS_INODE, spec, newest?.created ?? birthtime);
    inode.links = 2 + snapshots.length;
    inode.entryCount = snapshots.length;
    inode.size = this.disk.shape.blockSize;
    return inode;
  }

  scan(from: number, to: number, visit: (entry: Entry) => boolean): void {
    for (const entry of this.contents.entries)
      if (entry.key >= from && entry.key < to && !visit(entry)) return;
  }

  private get contents() {
    const { catalogue } = this.store;
    if (this.known?.table === catalogue.table) return this.known;
    const named = withKeys(
      this.disk.superblock.hashKey,
      catalogue.snapshots.map(({ id, name }) => ({
        name,
        target: rootOf({ id }),
        type: TYPE.directory,
      })),
    );
    const entries = [...dotEntries(SNAPSHOTS_INODE, ROOT_INODE), ...named];
    this.known = {
      table: catalogue.table,
      entries,
      roots: new Set(named.map(({ target }) => target)),
    };
    return this.known;
  }
}
