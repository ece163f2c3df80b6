/**
 * A view of the cache, the log and the snapshots, for whatever shows them to people: statistics,
 * traces and the inspector. It changes none of them. All counts are in blocks.
 */
import type { Cache, CacheWatcher } from "../cache/cache.js";
import type { Slot } from "../cache/clock.js";
import type { CountingDevice } from "../device/counting-device.js";
import type { Journal } from "../journal/journal.js";
import type { LogCopy } from "../journal/recovery.js";
import type { SnapshotStore } from "../snapshots/store.js";
import type { Thread } from "../threads/thread.js";

export interface Statistics {
  blockSize: number;
  cache: {
    capacity: number;
    used: number;
    dirty: number;
    hits: number;
    misses: number;
    evictions: number;
    readAhead: number;
    writeBacks: number;
  };
  journal: { commits: number; checkpoints: number };
  /** Everything that reached the device: the log and the checksum table too. */
  device: { reads: number; writes: number; flushes: number };
}

export class Monitor {
  constructor(
    private readonly cache: Cache,
    private readonly journal: Journal,
    private readonly store: SnapshotStore,
    private readonly device: CountingDevice,
  ) {}

  statistics(): Statistics {
    const { cache, journal, device } = this;
    return {
      blockSize: journal.layout.blockSize,
      cache: {
        capacity: cache.isOnlyCopy ? cache.clock.capacity : cache.capacity,
        used: cache.usedCount,
        dirty: cache.dirtyCount,
        ...cache.counters,
      },
      journal: { ...journal.counters },
      device: { ...device.counters },
    };
  }

  get cacheWatchers(): CacheWatcher[] {
    return this.cache.watchers;
  }

  get clock(): Readonly<{
    capacity: number;
    hand: number;
    slots: readonly Readonly<Slot>[];
  }> {
    return this.cache.clock;
  }

  slotOf(block: number): Readonly<Slot> | undefined {
    return this.cache.slotOf.get(block);
  }

  get log(): Readonly<{
    head: number;
    copies: ReadonlyMap<number, Readonly<LogCopy>>;
    uncommitted: readonly Readonly<LogCopy>[];
    counters: Readonly<Statistics["journal"]>;
  }> {
    return this.journal;
  }

  get snapshots(): Readonly<
    Pick<SnapshotStore, "catalogue" | "flaws" | "used" | "exist" | "mustSave">
  > {
    return this.store;
  }

  /** What the checksum table has for a block. */
  *storedChecksum(block: number): Thread<number | undefined> {
    return (yield* this.journal.checksums.get(block, 1))[0];
  }
}
