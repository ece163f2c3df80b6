/**
 * All that lies beneath the inodes: the device, journal, snapshots, cache, free map and
 * transactions. The journal, the snapshots and the cache are private. Only whoever makes the disk
 * is given the last two, to hand on.
 */
import { Cache } from "../cache/cache.js";
import { CountingDevice } from "../device/counting-device.js";
import { type Device, readBlock } from "../device/device.js";
import { FsError } from "../device/errors.js";
import type { Environment } from "../format/environment.js";
import { InodeShape } from "../format/inode.js";
import { type Layout, LOG_START, type Role } from "../format/layout.js";
import type { Summary } from "../format/summary.js";
import { profileOf, STATE, type Superblock } from "../format/superblock.js";
import { FailStopDevice } from "../journal/fail-stop-device.js";
import { Journal } from "../journal/journal.js";
import { BlockSet } from "../snapshots/block-set.js";
import { Readers } from "../snapshots/readers.js";
import { SnapshotStore } from "../snapshots/store.js";
import type { Operation, Scheduler, Thread } from "../threads/thread.js";
import { FreeMap, type FreeMapOptions, type Run } from "./free-map.js";
import { Monitor } from "./monitor.js";
import { type ChangeListener, Transactions } from "./transactions.js";

const MIN_CACHE_BLOCKS = 16;

export interface DiskOptions extends FreeMapOptions {
  readOnly?: boolean;
  /** In bytes. The profile's size if left out. */
  cacheSize?: number;
  /** In place of the profile's. The simulator's runs are short. */
  bypassBlocks?: number;
}

export class Disk {
  readonly device: CountingDevice;
  readonly monitor: Monitor;
  readonly freeMap: FreeMap;
  readonly transactions: Transactions;
  readonly layout: Layout;
  readonly shape: InodeShape;
  readonly summary: Summary;
  private readonly journal: Journal;
  private readonly readers: Readers;
  private readonly store: SnapshotStore;
  private readonly cache: Cache;

  static withLayers(...parts: ConstructorParameters<typeof Disk>) {
    const disk = new Disk(...parts);
    return { disk, cache: disk.cache, store: disk.store };
  }

  constructor(
    device: Device,
    superblock: Superblock,
    readonly scheduler: Scheduler,
    readonly environment: Environment,
    listeners: ChangeListener[],
    options: DiskOptions,
  ) {
    const { blockSize } = superblock;
    const profile = profileOf(superblock);
    const { cacheSize = profile.cacheBlocks * blockSize, readOnly = false } = options;
    const { bypassBlocks = profile.bypassBlocks } = options;
    if (!(cacheSize >= MIN_CACHE_BLOCKS * blockSize)) {
      const least = `${(MIN_CACHE_BLOCKS * blockSize) / 1024}K`;
      throw new FsError(
        "EINVAL",
        `a cache of ${cacheSize} bytes is too small; use ${least} or more`,
      );
    }
    this.readers = new Readers(device, () => this.layout);
    this.device = new CountingDevice(this.readers);
    const guard = new FailStopDevice(this.device, scheduler, environment.report);
    const isFresh = (block: number) => this.cache.isOnlyCopy || this.freeMap.isFresh(block);
    const journal = new Journal(guard, superblock, scheduler, environment, isFresh);
    const medium = { device: guard, layout: journal.layout, crc32: environment.crc32 };
    const store = new SnapshotStore(medium, journal, scheduler, this.readers);
    const capacity = Math.floor(cacheSize / blockSize);
    const cache = new Cache(store, scheduler, blockSize, capacity, bypassBlocks);
    const freeMap = new FreeMap(cache, journal, store, scheduler, options);
    this.transactions = new Transactions(
      scheduler,
      guard,
      journal,
      store,
      cache,
      freeMap,
      listeners,
      readOnly,
    );
    this.journal = journal;
    this.store = store;
    this.cache = cache;
    this.freeMap = freeMap;
    this.layout = journal.layout;
    this.shape = new InodeShape(blockSize);
    this.summary = freeMap.summary;
    this.monitor = new Monitor(cache, journal, store, this.device);
  }

  get superblock(): Superblock {
    return this.journal.superblock;
  }

  /** With `recovers`, reads show the commits that a crash left in the log. */
  *open(recovers: boolean): Thread<void> {
    if (recovers) yield* this.journal.recover();
    yield* this.store.open();
    yield* this.freeMap.open();
  }

  /** Marks the volume as in use, and takes changes from then on. */
  *startWriting(): Thread<void> {
    const { device, store, transactions } = this;
    store.checkWritable();
    // What a killed process committed may be only in the host's memory. The checkpoint overwrites
    // the state before it, so the commit has to be durable first.
    if (this.superblock.state !== STATE.clean) yield* device.flush();
    yield* transactions.gate.acquire();
    try {
      yield* store.checkpoint();
      transactions.readOnly = false;
    } finally {
      transactions.gate.release();
    }
  }

  /** For a device in memory, before any change: the cache holds all until a checkpoint. */
  keepInCache(): void {
    this.cache.isOnlyCopy = profileOf(this.superblock).cacheMayGrow && !this.store.exist;
  }

  /** Commits, and sees to it that the device has that commit and all later ones. */
  syncDevice(): Thread<void> {
    return this.cache.isOnlyCopy ? this.transactions.checkpoint() : this.transactions.sync();
  }

  /** The image as of the last commit, whatever happens to it later. The caller closes it. */
  *openReader(): Thread<Device> {
    const { transactions, layout, journal, freeMap } = this;
    yield* transactions.gate.acquire();
    try {
      const blocks = new BlockSet(layout).addAll(this.store.kept);
      for (let group = 0; group < this.summary.initialisedGroups; group++) {
        // It is read around the cache and the counters, which a reader leaves as they are.
        const copy = journal.copies.get(layout.freeMapBlock(group));
        const place = copy ? LOG_START + copy.position : layout.freeMapBlock(group);
        const bits = yield* readBlock(this.readers, place, layout.blockSize);
        blocks.addGroup(group, freeMap.committedBits(group) ?? bits);
      }
      return this.readers.add(blocks);
    } finally {
      transactions.gate.release();
    }
  }

  /** Commits, brings every block home, marks the volume clean, and refuses changes from then on. */
  *stopWriting(): Thread<void> {
    const { transactions, cache } = this;
    yield* transactions.background.finish();
    try {
      if (!cache.isOnlyCopy) yield* transactions.checkpoint({ state: STATE.clean });
    } finally {
      transactions.readOnly = true;
      yield* cache.transfers.finish();
    }
  }

  /** Waits for all that goes on in the background. */
  *settle(): Thread<void> {
    yield* this.transactions.background.finish();
    yield* this.cache.transfers.finish();
  }

  /** Whether `writeFresh` would write much. A small log makes for sorted writes by itself. */
  get isWorthWriting(): boolean {
    const { dirtyCount, capacity, isOnlyCopy } = this.cache;
    return 2 * dirtyCount >= capacity && capacity < this.layout.logBlocks && !isOnlyCopy;
  }

  /** The other dirty blocks stay, and so keep their order in a reproducible image's log. */
  writeFresh(): Thread<void> {
    return this.cache.clean((block) => this.freeMap.isFresh(block));
  }

  /** The most blocks that the cache moves at once. */
  get longestRun(): number {
    return this.cache.longestRun;
  }

  /** Starts to load blocks that are in use, whoever owns them. */
  prefetch({ start, count }: Run): void {
    this.cache.prefetch(start, count, 0);
  }

  /** For a tool that works beneath the inodes. The bytes are good until the thread next sleeps. */
  readBlock(block: number, role: Role, owner: number): Thread<Buffer> {
    return this.cache.read(block, role, owner);
  }

  /** The same, for bytes that the caller changes, within a step of a transaction. */
  updateBlock(block: number, role: Role, owner: number): Thread<Buffer> {
    return this.cache.update(block, role, owner);
  }

  /** Makes fresh blocks fail their checksums, so that what they once held passes for nothing. */
  invalidate({ start, count }: Run): Thread<void> {
    return this.journal.invalidate(start, count);
  }

  /** Gives the host back the space of the log, which must be empty. False if it cannot take it. */
  discardLog(): Thread<boolean> {
    return this.journal.discard(LOG_START, this.layout.logBlocks);
  }

  /** Flushes, empties the cache and zeroes the counters. */
  *resetStatistics(): Thread<void> {
    const { transactions, cache, journal, device } = this;
    yield* transactions.background.finish();
    yield* transactions.checkpoint();
    yield* cache.empty();
    journal.checksums.shrink(0);
    for (const { counters } of [cache, journal, device]) {
      for (const name of Object.keys(counters)) Object.assign(counters, { [name]: 0 });
    }
  }

  /** Starts work that nobody need wait for, and reports its failure. It must not allocate. */
  startInBackground(operation: Operation, work: Thread<void>): void {
    const { background } = this.transactions;
    background.begin();
    const failed = (error: unknown): void => {
      this.environment.report(error);
      background.end();
    };
    this.scheduler.spawn(operation, work, () => background.end(), failed);
  }
}
