/**
 * Write-back block cache with clock replacement.
 *
 * A block has at most one slot. A pinned slot is never evicted. A slot that is loading or being
 * written back makes its other users wait for that slot only.
 *
 * Callers reach a block through a synchronous callback, and must not keep the buffer. So uses of
 * one block are serialized, and nobody holds one slot while waiting for another: any number of
 * tasks can share any number of slots without deadlock. A hit returns its result at once.
 */
import { type Backing, runsOf } from "../device/device.js";
import { Clock, NO_BLOCK, type Slot } from "./clock.js";
import { Signal } from "./signal.js";
import { SlotIndex } from "./slot-index.js";
import { after, repeat, type Soon } from "./soon.js";

export type Access = "read" | "update" | "overwrite";
type Use<T> = (data: Buffer) => T;

const LONGEST_RUN = 256;
/** When nothing can be written back any more, this many slots are added so that reads go on. */
const SPARE_SLOTS = 16;

const blockOf = (slot: Slot) => slot.block;
const dataOf = (slot: Slot) => slot.data;

function isReady({ state }: Slot, access: Access): boolean {
  return state === "idle" || (state === "cleaning" && access === "read");
}

export class BlockCache {
  counters = { hits: 0, misses: 0, evictions: 0, readAhead: 0, writeBacks: 0 };
  /** Told of every use of a block, for tools that record them. */
  observer: ((block: number, access: Access) => void) | undefined = undefined;
  readonly clock: Clock;
  /** The most blocks in one transfer. It leaves most slots to others. */
  readonly longestRun: number;

  private readonly slotOf: SlotIndex;
  private readonly dirty = new Set<Slot>();
  private readonly transfers = new Set<Promise<void>>();
  private readonly slotReleased = new Signal();
  private writeFailure: unknown = undefined;

  constructor(
    private readonly device: Backing,
    blockSize: number,
    readonly capacity: number,
  ) {
    this.clock = new Clock(capacity, blockSize);
    this.slotOf = new SlotIndex(capacity);
    this.longestRun = Math.min(LONGEST_RUN, Math.ceil(capacity / 4));
  }

  get usedCount(): number {
    return this.slotOf.size;
  }

  get dirtyCount(): number {
    return this.dirty.size;
  }

  read<T>(block: number, use: Use<T>): Soon<T> {
    return this.withBlock(block, "read", use);
  }

  update<T>(block: number, change: Use<T>): Soon<T> {
    return this.withBlock(block, "update", change);
  }

  /** Never reads the device: `fill` must set every byte. */
  overwrite<T>(block: number, fill: Use<T>): Soon<T> {
    return this.withBlock(block, "overwrite", fill);
  }

  /**
   * Shows `use` the blocks of a run in order, as many at a time as are there. With `isPassing`,
   * those that were loaded for this give up their slots afterwards.
   */
  readRun(
    first: number,
    count: number,
    use: (blocks: Buffer[]) => void,
    isPassing = false,
  ): Soon<void> {
    if (count === 1) return this.read(first, (data) => use([data]));
    for (const run of this.claim(first, count, "demand")) {
      if (!this.loadNow(run)) this.load(run).catch(() => {});
    }
    const end = first + count;
    let next = first;
    return repeat(() => {
      const slots = this.readableFrom(next, end);
      next += slots.length || 1;
      if (slots.length === 0) return after(this.readRun(next - 1, 1, use), () => next < end);
      const passed = isPassing ? slots.filter((slot) => slot.broughtBy && !slot.pinCount) : [];
      for (const slot of slots) this.noteUse(slot, "read");
      use(slots.map(dataOf));
      this.counters.evictions += passed.length;
      // In reverse, so that the next run gets them in the order of their memory.
      for (const slot of passed.reverse()) this.vacate(slot);
      return next < end;
    });
  }

  /** Starts to load the missing blocks of a run, and leaves failures to whoever needs them. */
  prefetch(first: number, count: number): void {
    for (const run of this.claim(first, count, "read-ahead")) {
      this.counters.readAhead += run.length;
      this.load(run).catch(() => {});
    }
  }

  /**
   * Starts to write back the dirty blocks of a run, or all of them, and does not wait. With
   * `isPassing` they give up their slots afterwards.
   */
  writeBehind(first?: number, count = 1, isPassing = false): void {
    const slots =
      first === undefined
        ? [...this.dirty].sort((a, b) => a.block - b.block)
        : Array.from({ length: count }, (_, index) => this.slotOf.get(first + index));
    const idle = slots.filter((slot) => slot?.dirty && slot.state === "idle") as Slot[];
    if (this.writeFailure) return;
    for (const batch of runsOf(idle, () => true, this.longestRun)) this.writeBack(batch);
    if (isPassing) for (const slot of idle) slot.state = "evicting";
  }

  /** Writes back every dirty block. */
  async flush(): Promise<void> {
    while (this.dirty.size > 0) {
      if (this.writeFailure) throw this.writeFailure;
      this.writeBehind();
      await Promise.all(new Set([...this.dirty].map((slot) => slot.transfer)));
    }
  }

  /** Forgets a block that was freed, so that it is not written for nothing. */
  discard(block: number): void {
    const slot = this.slotOf.get(block);
    if (slot?.state === "idle") this.vacate(slot);
  }

  /** Waits until no transfer is under way. */
  async settle(): Promise<void> {
    while (this.transfers.size > 0) await Promise.all(this.transfers);
  }

  /** Forgets every clean block. */
  async empty(): Promise<void> {
    await this.settle();
    for (const slot of this.clock.slots) if (!slot.dirty) this.discard(slot.block);
    if (this.slotOf.size === 0) this.clock.rewind();
  }

  /** Each case that must wait starts over afterwards, because anything may have changed. */
  private withBlock<T>(block: number, access: Access, use: Use<T>): Soon<T> {
    if (access !== "read" && this.writeFailure) return Promise.reject(this.writeFailure);
    const slot = this.slotOf.get(block);
    if (slot) {
      return isReady(slot, access)
        ? this.apply(slot, access, use)
        : this.retry(slot.transfer!, block, access, use, slot);
    }
    const victim = this.clock.victim(this.writeFailure !== undefined);
    if (!victim) return this.retry(this.slotReleased.wait(), block, access, use);
    if (victim.dirty) return this.retry(this.evict(victim), block, access, use);
    this.install(victim, block, "demand");
    if (access === "overwrite" || this.loadNow([victim])) return this.apply(victim, access, use);
    return this.retry(this.load([victim]), block, access, use, victim);
  }

  /** A pin keeps the slot until this task runs again, however many others run first. */
  private async retry<T>(
    event: Promise<void>,
    block: number,
    access: Access,
    use: Use<T>,
    pinned?: Slot,
  ) {
    if (pinned) pinned.pinCount++;
    try {
      await event;
    } finally {
      if (pinned && --pinned.pinCount === 0) this.slotReleased.broadcast();
    }
    return this.withBlock(block, access, use);
  }

  private apply<T>(slot: Slot, access: Access, use: Use<T>): T {
    this.noteUse(slot, access);
    return use(slot.data);
  }

  private noteUse(slot: Slot, access: Access): void {
    this.observer?.(slot.block, access);
    if (slot.broughtBy === "demand") this.counters.misses++;
    else this.counters.hits++;
    slot.secondChance = slot.broughtBy === undefined;
    slot.broughtBy = undefined;
    if (access !== "read" && !slot.dirty) {
      slot.dirty = true;
      this.dirty.add(slot);
    }
  }

  private readableFrom(first: number, end: number): Slot[] {
    const slots: Slot[] = [];
    for (let block = first; block < end; block++) {
      const slot = this.slotOf.get(block);
      if (!slot || !isReady(slot, "read")) break;
      slots.push(slot);
    }
    return slots;
  }

  /** Gives clean slots, while there are any, to the missing blocks of a run, to be loaded. */
  private claim(first: number, count: number, broughtBy: Slot["broughtBy"]): Slot[][] {
    const claimed: Slot[] = [];
    for (let block = first; block < first + count; block++) {
      if (this.slotOf.get(block)) continue;
      const slot = this.clock.victim(true);
      if (!slot) break;
      this.install(slot, block, broughtBy);
      slot.state = "loading";
      claimed.push(slot);
    }
    return runsOf(claimed, (previous, next) => next.block === previous.block + 1, this.longestRun);
  }

  private install(slot: Slot, block: number, broughtBy: Slot["broughtBy"]): void {
    if (slot.block !== NO_BLOCK) {
      this.slotOf.remove(slot);
      this.counters.evictions++;
    }
    slot.block = block;
    slot.broughtBy = broughtBy;
    slot.secondChance = false;
    this.slotOf.add(slot);
  }

  private vacate(slot: Slot): void {
    this.slotOf.remove(slot);
    this.dirty.delete(slot);
    slot.block = NO_BLOCK;
    slot.dirty = false;
    slot.secondChance = false;
    this.clock.recycle(slot);
  }

  private loadNow(run: Slot[]): boolean {
    if (!this.device.readNow(run[0]!.block, run.map(dataOf))) return false;
    for (const slot of run) slot.state = "idle";
    return true;
  }

  private async load(run: Slot[]): Promise<void> {
    let failure: unknown;
    await this.transfer(run, "loading", (error) => {
      failure = error;
      if (error) for (const slot of run) this.vacate(slot);
    });
    if (failure) throw failure;
  }

  /** Writes a dirty victim back, along with the idle dirty blocks that follow it on the device. */
  private evict(victim: Slot): Promise<void> {
    const run = [victim];
    while (run.length < this.longestRun) {
      const next = this.slotOf.get(victim.block + run.length);
      if (!next?.dirty || next.state !== "idle" || next.secondChance) break;
      run.push(next);
    }
    const written = this.writeBack(run);
    victim.state = "evicting";
    return written;
  }

  private writeBack(run: Slot[]): Promise<void> {
    return this.transfer(run, "cleaning", (error) => {
      if (error) {
        if (!this.writeFailure) this.clock.capacity += SPARE_SLOTS;
        this.writeFailure ??= error;
        return;
      }
      this.counters.writeBacks += run.length;
      for (const slot of run) {
        slot.dirty = false;
        this.dirty.delete(slot);
        if (slot.state !== "evicting" || slot.pinCount > 0) continue;
        this.counters.evictions++;
        this.vacate(slot);
      }
    });
  }

  /** Locks a run of slots for one call to the device. `finish` runs before anyone else can. */
  private transfer(run: Slot[], state: "loading" | "cleaning", finish: (error?: unknown) => void) {
    const unlock = (error?: unknown): void => {
      finish(error);
      for (const slot of run) {
        slot.state = "idle";
        slot.transfer = undefined;
      }
      this.transfers.delete(transfer);
      this.slotReleased.broadcast();
    };
    const { device } = this;
    const buffers = run.map(dataOf);
    const moving =
      state === "loading"
        ? device.read(run[0]!.block, buffers)
        : device.writeScattered(run.map(blockOf), buffers);
    const transfer = moving.then(() => unlock(), unlock);
    for (const slot of run) {
      slot.state = state;
      slot.transfer = transfer;
    }
    this.transfers.add(transfer);
    return transfer;
  }
}
