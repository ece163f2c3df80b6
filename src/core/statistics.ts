/** What the cache, the journal and the device have done. All counts are in blocks. */

import type { Thread } from "../threads/thread.js";
import type { Disk } from "./disk.js";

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

export function statisticsOf({ cache, journal, device, layout }: Disk): Statistics {
  return {
    blockSize: layout.blockSize,
    cache: {
      capacity: cache.capacity,
      used: cache.usedCount,
      dirty: cache.dirtyCount,
      ...cache.counters,
    },
    journal: { ...journal.counters },
    device: { ...device.counters },
  };
}

/** Flushes, empties the cache and zeroes the counters. */
export function* resetStatistics({ transactions, cache, journal, device }: Disk): Thread<void> {
  yield* transactions.chores.finish();
  yield* transactions.checkpoint();
  yield* cache.empty();
  journal.checksums.shrink(0);
  for (const { counters } of [cache, journal, device]) {
    for (const name of Object.keys(counters)) Object.assign(counters, { [name]: 0 });
  }
}
