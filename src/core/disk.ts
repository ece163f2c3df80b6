/** All that lies beneath the inodes: the device, journal, cache, free map and transactions. */
import { Cache } from "../cache/cache.js";
import { CountingDevice } from "../device/counting-device.js";
import type { Device } from "../device/device.js";
import { FsError } from "../device/errors.js";
import type { Environment } from "../format/environment.js";
import { InodeShape } from "../format/inode.js";
import type { Layout } from "../format/layout.js";
import type { Summary } from "../format/summary.js";
import { profileOf, type Superblock } from "../format/superblock.js";
import { FailStopDevice } from "../journal/fail-stop-device.js";
import { Journal } from "../journal/journal.js";
import type { Operation, Scheduler, Thread } from "../threads/thread.js";
import { FreeMap, type FreeMapOptions } from "./free-map.js";
import { type ChangeListener, Transactions } from "./transactions.js";

const MIN_CACHE_BLOCKS = 16;

export interface DiskOptions extends FreeMapOptions {
  readOnly?: boolean;
  /** In bytes. The profile's size if left out. */
  cacheSize?: number;
}

export class Disk {
  readonly device: CountingDevice;
  readonly journal: Journal;
  readonly cache: Cache;
  readonly freeMap: FreeMap;
  readonly transactions: Transactions;
  readonly layout: Layout;
  readonly shape: InodeShape;
  readonly summary: Summary;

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
  }

  /** Starts work that nobody need wait for, and reports its failure. It must not allocate. */
  startChore(operation: Operation, chore: Thread<void>): void {
    const { chores } = this.transactions;
    chores.begin();
    const failed = (error: unknown): void => {
      this.environment.report(error);
      chores.end();
    };
    this.scheduler.spawn(operation, chore, () => chores.end(), failed);
  }
}
