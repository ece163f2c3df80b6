/**
 * The cache's slots, and the clock algorithm that chooses among them.
 *
 * The hand sweeps the slots in a circle. One that was used again since the hand last passed gets a
 * second chance; the first that was not is the victim. A block's first use does not count, so a
 * scan passes through without pushing out the blocks that are in steady use.
 */

import { transferBuffer } from "../device/device.js";
import type { Role } from "../format/layout.js";
import type { Condition } from "../threads/synch.js";

export const NO_BLOCK = -1;

export class Slot {
  block = NO_BLOCK;
  dirty = false;
  secondChance = false;
  /** How many threads are waiting to use the block. A pinned slot is never a victim. */
  pinCount = 0;
  /** Who asked for the block, until its first use. */
  broughtBy: "demand" | "read-ahead" | undefined = undefined;
  /** A "cleaning" slot may be read while it is written back; the other two are out of reach. */
  state: "idle" | "loading" | "cleaning" | "evicting" = "idle";
  /** Where those sleep who wait for the transfer under way. The first of them makes it. */
  transferEnded: Condition | undefined = undefined;
  /** What the block is, and the inode that it belongs to. Only those who watch look at these. */
  role: Role = "data";
  owner = 0;
  /** For the table that finds it by its block, and for the set of dirty slots. */
  nextInBucket: Slot | undefined = undefined;
  place = 0;

  constructor(
    readonly index: number,
    readonly data: Buffer,
  ) {}

  isEvictable(skipDirty: boolean): boolean {
    return this.pinCount === 0 && this.state === "idle" && !(skipDirty && this.dirty);
  }
}

/** Address space is taken in slabs of up to this size. It becomes memory as the slots are used. */
const SLAB_BYTES = 2 ** 30;

export class Clock {
  readonly slots: Slot[] = [];
  hand = 0;
  /** Slots that hold no block. They are used before the hand moves. */
  private readonly empty: Slot[] = [];
  /** The memory that new slots are cut from. */
  private slab: Buffer = Buffer.alloc(0);
  private slabUsed = 0;
  private readonly slabBytes: number;

  constructor(
    public capacity: number,
    private readonly blockSize: number,
    private readonly onSpare: (slot: Slot) => void,
  ) {
    this.slabBytes = Math.min(SLAB_BYTES, capacity * blockSize);
  }

  /** A slot to reuse, or none if all are pinned or busy. The caller writes it back if dirty. */
  victim(skipDirty: boolean): Slot | undefined {
    for (let slot = this.empty.pop(); slot; slot = this.empty.pop()) {
      if (slot.block === NO_BLOCK && slot.pinCount === 0) return slot;
    }
    if (this.slots.length < this.capacity) return this.addSlot();
    for (let step = 0; step < 2 * this.slots.length; step++) {
      const slot = this.slots[this.hand]!;
      this.hand = (this.hand + 1) % this.slots.length;
      if (!slot.isEvictable(skipDirty)) continue;
      if (!slot.secondChance) return slot;
      slot.secondChance = false;
      this.onSpare(slot);
    }
    return undefined;
  }

  hasVictim(skipDirty: boolean): boolean {
    return (
      this.slots.length < this.capacity || this.slots.some((slot) => slot.isEvictable(skipDirty))
    );
  }

  /** Takes back a slot whose block is gone. */
  recycle(slot: Slot): void {
    this.empty.push(slot);
  }

  /** Starts over. No slot may hold a block. */
  rewind(): void {
    this.hand = 0;
    this.empty.length = 0;
    for (const slot of this.slots.toReversed()) this.empty.push(slot);
  }

  /** Gives up all its slots and their memory. No slot may hold a block. */
  shrinkTo(capacity: number): void {
    this.capacity = capacity;
    this.slots.length = this.slabUsed = 0;
    this.slab = Buffer.alloc(0);
    this.rewind();
  }

  private addSlot(): Slot {
    const { blockSize } = this;
    if (this.slabUsed === this.slab.length) {
      const room = (this.capacity - this.slots.length) * blockSize;
      this.slab = transferBuffer(Math.min(this.slabBytes, room));
      this.slabUsed = 0;
    }
    const slot = new Slot(
      this.slots.length,
      this.slab.subarray(this.slabUsed, this.slabUsed + blockSize),
    );
    this.slabUsed += blockSize;
    this.slots.push(slot);
    return slot;
  }
}
