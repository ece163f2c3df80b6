/**
 * A volume's snapshots, by name. Each change first commits all that has been done, and is durable
 * when it returns. Their files are read as any others are, from the inode number `root` on.
 */
import type { Cache } from "../../cache/cache.js";
import { FsError } from "../../device/errors.js";
import { printable } from "../../encoding/printable.js";
import { formatSize } from "../../encoding/sizes.js";
import type { Time } from "../../encoding/time.js";
import { isOrdinaryName, NAME_MAX } from "../../format/directory-node.js";
import { isDirectory } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { isFrozen, MAX_SNAPSHOT_ID, MAX_SNAPSHOTS, Row } from "../../format/snapshots.js";
import { BlockSet } from "../../snapshots/block-set.js";
import { pieceBytes } from "../../snapshots/chain.js";
import { addSnapshot, removeSnapshot, restoreSnapshot } from "../../snapshots/changes.js";
import type { SnapshotStore } from "../../snapshots/store.js";
import type { Thread } from "../../threads/thread.js";
import type { Disk } from "../disk.js";
import type { FreeMapOptions } from "../free-map.js";
import type { Orphans } from "../inode/orphans.js";
import type { InodeTable } from "../inode/table.js";
import { rootOf } from "./directory.js";

export interface SnapshotInfo {
  name: Buffer;
  created: Time;
  /** The inode number of its root. */
  root: number;
}

const quoted = (name: Buffer) => `"${printable(name.toString())}"`;

export class Snapshots {
  /** No id is used twice while the volume is open, so a number from a deleted snapshot is stale. */
  private lastId = 0;

  constructor(
    private readonly disk: Disk,
    private readonly cache: Cache,
    private readonly store: SnapshotStore,
    private readonly inodes: InodeTable,
    private readonly orphans: Orphans,
    private readonly options: FreeMapOptions,
  ) {}

  /** The oldest first. */
  get all(): SnapshotInfo[] {
    return this.store.catalogue.snapshots.map(({ id, name, created }) => ({
      name,
      created,
      root: rootOf({ id }),
    }));
  }

  /** Fails if there is none of that name. */
  named(name: Buffer): SnapshotInfo {
    return this.all[this.indexOf(name)]!;
  }

  /** All of them, each with the bytes of files and directories that only it holds. */
  *list(): Thread<(SnapshotInfo & { exclusiveBytes: number })[]> {
    const { transactions } = this.disk;
    if (!this.store.exist) return [];
    yield* transactions.background.finish();
    return yield* transactions.look(() => this.measure());
  }

  *create(name: Buffer): Thread<SnapshotInfo> {
    if (name.length > NAME_MAX) {
      throw new FsError("ENAMETOOLONG", `a snapshot's name may have at most ${NAME_MAX} bytes`);
    }
    if (!isOrdinaryName(name)) {
      const rule = 'use a file name: not empty, "." or "..", and without "/"';
      throw new FsError("EINVAL", `${quoted(name)} cannot name a snapshot; ${rule}`);
    }
    const own = Buffer.from(name);
    const made = { name: own, created: this.disk.environment.now(), root: 0 };
    yield* this.change(() => this.add(made));
    return made;
  }

  *delete(name: Buffer): Thread<void> {
    this.indexOf(name);
    yield* this.change(() => this.givingBack(this.remove(name)));
    yield* this.disk.transactions.tryToCatchUp();
  }

  /** Nothing but the root and the files of snapshots may be in use. */
  *restore(name: Buffer): Thread<void> {
    const root = yield* this.inodes.load(this.named(name).root);
    if (!isDirectory(root)) throw new FsError("EIO", `the snapshot ${quoted(name)} is damaged`);
    yield* this.change(() => this.givingBack(this.rollBack(name)));
    yield* this.disk.transactions.tryToCatchUp();
  }

  /**
   * The blocks that may differ between two snapshots, or between one and the live volume. An inode
   * whose block is not among them is the same in both, and so are its contents.
   */
  changedBetween(name: Buffer, other?: Buffer): BlockSet {
    const { catalogue, owed } = this.store;
    const ends = [this.indexOf(name), other ? this.indexOf(other) : catalogue.snapshots.length];
    const changed = new BlockSet(this.disk.layout);
    for (const { saved } of catalogue.snapshots.slice(Math.min(...ends), Math.max(...ends)))
      for (const { block } of saved.entries()) changed.add(block);
    if (!other) for (const block of owed) changed.add(block);
    return changed;
  }

  private indexOf(name: Buffer): number {
    const index = this.store.catalogue.snapshots.findIndex((known) => known.name.equals(name));
    if (index >= 0) return index;
    throw new FsError("ENOENT", `there is no snapshot ${quoted(name)}`);
  }

  private *change(work: () => Thread<void>): Thread<void> {
    const { transactions } = this.disk;
    if (!transactions.writable) throw new FsError("EROFS");
    yield* transactions.background.finish();
    yield* transactions.exclusively(work);
  }

  private *add(made: SnapshotInfo): Thread<void> {
    const { store, disk } = this;
    const { snapshots } = store.catalogue;
    if (snapshots.some(({ name }) => name.equals(made.name))) {
      const remedy = "choose another name, or delete that one first";
      throw new FsError("EEXIST", `there is a snapshot ${quoted(made.name)} already; ${remedy}`);
    }
    if (snapshots.length === MAX_SNAPSHOTS) {
      throw new FsError("EMLINK", `a volume holds at most ${MAX_SNAPSHOTS} snapshots; delete one`);
    }
    const growth = 4 * Math.ceil((Row.size + made.name.length) / pieceBytes(disk.layout));
    const lack = disk.freeMap.headroom + growth - disk.freeMap.unclaimed;
    if (lack > 0) {
      const cause = `a snapshot needs ${formatSize(lack * disk.layout.blockSize)} more free space`;
      const remedy = "delete files or snapshots, or grow the volume with `pintosfs resize`";
      throw new FsError("ENOSPC", `${cause}; ${remedy}`);
    }
    const id = this.nextId();
    made.root = rootOf({ id });
    yield* addSnapshot(store, id, made.name, made.created);
  }

  private nextId(): number {
    const { catalogue } = this.store;
    this.lastId ||= catalogue.newest?.id ?? 0;
    do this.lastId = (this.lastId % MAX_SNAPSHOT_ID) + 1;
    while (catalogue.indexOf(this.lastId) >= 0);
    return this.lastId;
  }

  private *remove(name: Buffer): Thread<void> {
    this.lastId ||= this.store.catalogue.newest?.id ?? 0;
    yield* removeSnapshot(this.store, this.indexOf(name));
  }

  /** Every path starts at the root, so its lock keeps all others out. */
  private *rollBack(name: Buffer): Thread<void> {
    const { disk, inodes, store } = this;
    const index = this.indexOf(name);
    const root = yield* inodes.lock(ROOT_INODE);
    try {
      const isInUse = inodes.open
        .keys()
        .some((number) => number !== ROOT_INODE && !isFrozen(number));
      // The freeing of a file that was just closed holds no reference while it waits for its step.
      if (isInUse || disk.transactions.background.count > 0) {
        throw new FsError("EBUSY", "files of the volume are in use; close them, and try again");
      }
      yield* restoreSnapshot(store, index, disk.freeMap.unclaimed, () => this.forget());
    } finally {
      inodes.unlockShared(root);
    }
  }

  private *forget(): Thread<void> {
    const { freeMap, summary, transactions } = this.disk;
    const { nextGeneration } = summary;
    yield* this.cache.empty();
    yield* freeMap.open();
    // A handle of a file that is gone now must not lead to a later one.
    summary.nextGeneration = nextGeneration;
    transactions.postponed.clear();
    yield* this.orphans.postponeAll();
  }

  /** Runs a change, and then gives the host what it freed, if the volume does that. */
  private *givingBack(change: Thread<void>): Thread<void> {
    const { layout, freeMap } = this.disk;
    const groups = freeMap.summary.initialisedGroups;
    const kept = [...this.store.kept.groups.keys()];
    yield* change;
    this.store.checkWritable();
    if (!this.options.discards) return;
    for (const group of new Set([...Array(groups).keys(), ...kept]))
      yield* freeMap.discard(layout.dataStart(group), layout.groupEnd(group));
  }

  private *measure() {
    const { store, disk, all } = this;
    const counts = yield* (yield* store.census()).exclusiveBlocks(yield* store.asIfSaved());
    return all.map((info, at) => ({
      ...info,
      exclusiveBytes: counts[at]! * disk.layout.blockSize,
    }));
  }
}
