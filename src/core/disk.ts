/**
 * All that lies beneath the inodes: the device, journal, cache, free map and transactions. The
 * journal and the cache are private. Only whoever makes the disk is given its cache, to hand on.
 */
import { Cache } from "../cache/cache.js";
import { CountingDevice } from "../device/counting-device.js";
import type { Device } from "../device/device.js";
import { FsError } from "../device/errors.js";
import type { Environment } from "../format/environment.js";
import { InodeShape } from "../format/inode.js";
import { type Layout, LOG_START, type Role } from "../format/layout.js";
import type { Summary } from "../format/summary.js";
import { profileOf, STATE, type Superblock } from "../format/superblock.js";
import { FailStopDevice } from "../journal/fail-stop-device.js";
import { Journal } from "../journal/journal.js";
import type { Operation, Scheduler, Thread } from "../threads/thread.js";
import { FreeMap, type FreeMapOptions, type Run } from "./free-map.js";
import { Monitor } from "./monitor.js";
import { type ChangeListener, Transactions } from "./transactions.js";

const MIN_CACHE_BLOCKS = 16;

export interface DiskOptions extends FreeMapOptions {
  readOnly?: boolean;
  /** In bytes. The profile's size if left out. */
  cacheSize?: number;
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
  private readonly cache: Cache;

  static withCache(...parts: ConstructorParameters<typeof Disk>): { disk: Disk; cache: Cache } {
    const disk = new Disk(...parts);
    return { disk, cache: disk.cache };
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
    const { cacheSize = profileOf(superblock).cacheBlocks * blockSize, readOnly = false } = options;
    if (!(cacheSize >= MIN_CACHE_BLOCKS * blockSize)) {
      const least = `${(MIN_CACHE_BLOCKS * blockSize) / 1024}K`;
      throw new FsError(
        "EINVAL",
        `a cache of ${cacheSize} bytes is too small; use ${least} or more`,
      );
    }
    this.device = new CountingDevice(device);
    const guard = new FailStopDevice(this.device, scheduler, environment.report);
    const isFresh = (block: number) => this.freeMap.isFresh(block);
    const journal = new Journal(guard, superblock, scheduler, environment, isFresh);
    const cache = new Cache(journal, scheduler, blockSize, Math.floor(cacheSize / blockSize));
    const freeMap = new FreeMap(cache, journal, scheduler, options);
    this.transactions = new Transactions(
      scheduler,
      guard,
      journal,
      cache,
      freeMap,
      listeners,
      readOnly,
    );
    this.journal = journal;
    this.cache = cache;
    this.freeMap = freeMap;
    this.layout = journal.layout;
    this.shape = new InodeShape(blockSize);
    this.summary = freeMap.summary;
    this.monitor = new Monitor(cache, journal, this.device);
  }

  get superblock(): Superblock {
    return this.journal.superblock;
  }

  /** With `recovers`, reads show the commits that a crash left in the log. */
  *open(recovers: boolean): Thread<void> {
    if (recovers) yield* this.journal.recover();
    yield* this.freeMap.open();
  }

  /** Marks the volume as in use, and takes changes from then on. */
  *startWriting(): Thread<void> {
    // What a killed process committed may be only in the host's memory. The checkpoint overwrites
    // the state before it, so the commit has to be durable first.
    if (this.superblock.state !== STATE.clean) yield* this.device.flush();
    yield* this.journal.checkpoint();
    this.transactions.readOnly = false;
  }

  /** Commits, brings every block home, marks the volume clean, and refuses changes from then on. */
  *stopWriting(): Thread<void> {
    const { transactions, cache } = this;
    yield* transactions.background.finish();
    try {
      yield* transactions.checkpoint({ state: STATE.clean });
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
