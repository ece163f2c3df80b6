/**
 * From a block to its slot: a hash table, chained through the slots, so that it makes no garbage.
 */
import type { Slot } from "./clock.js";

const MAX_BUCKETS = 2 ** 20;

export class SlotIndex {
  size = 0;
  private readonly buckets: (Slot | undefined)[];
  private readonly mask: number;

  constructor(capacity: number) {
    this.buckets = Array(Math.min(MAX_BUCKETS, 2 ** Math.ceil(Math.log2(capacity)))).fill(
      undefined,
    );
    this.mask = this.buckets.length - 1;
  }

  get(block: number): Slot | undefined {
    let slot = this.buckets[block & this.mask];
    while (slot !== undefined && slot.block !== block) slot = slot.nextInBucket;
    return slot;
  }

  add(slot: Slot): void {
    slot.nextInBucket = this.buckets[slot.block & this.mask];
    this.buckets[slot.block & this.mask] = slot;
    this.size++;
  }

  /** The slot must be in the table. */
  remove(slot: Slot): void {
    let before = this.buckets[slot.block & this.mask]!;
    if (before === slot) this.buckets[slot.block & this.mask] = slot.nextInBucket;
    else {
      while (before.nextInBucket !== slot) before = before.nextInBucket!;
      before.nextInBucket = slot.nextInBucket;
    }
    this.size--;
  }
}
