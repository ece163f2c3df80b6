/** What the cache, the journal and the device have done. All counts are in blocks. */
import { NO_BLOCK, type Slot } from "../cache/clock.js";
import type { Store } from "./store.js";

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

/** The slots as the clock sees them. A large cache is sampled: one slot in every `stride`. */
export interface ClockFace {
  stride: number;
  /** An index into `slots`. */
  hand: number;
  slots: ({ block: number; dirty: boolean; secondChance: boolean } | null)[];
}

const FACE_SLOTS = 128;

export function statisticsOf({ cache, journal, device, layout }: Store): Statistics {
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

export function clockFaceOf({ cache }: Store): ClockFace {
  const stride = Math.ceil(cache.capacity / FACE_SLOTS);
  const describe = (slot: Slot | undefined) =>
    slot && slot.block !== NO_BLOCK
      ? { block: slot.block, dirty: slot.dirty, secondChance: slot.secondChance }
      : null;
  return {
    stride,
    hand: Math.floor(cache.clock.hand / stride),
    slots: Array.from({ length: Math.ceil(cache.capacity / stride) }, (_, index) =>
      describe(cache.clock.slots[index * stride]),
    ),
  };
}

/** Flushes, empties the cache and zeroes the counters. */
export async function resetStatistics(store: Store): Promise<void> {
  await store.finishChores();
  await store.sync({ checkpoint: true });
  await store.cache.empty();
  store.journal.checksums.shrink(0);
  for (const { counters } of [store.cache, store.journal, store.device]) {
    for (const name of Object.keys(counters)) Object.assign(counters, { [name]: 0 });
  }
}
