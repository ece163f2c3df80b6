/**
 * Write-back block cache with clock replacement: Pintos's `cache.c`.
 *
 * A block has at most one slot. A pinned slot is never evicted. A slot that is loading or being
 * written back makes its other users wait for that slot only.
 *
 * A caller gets a block's own bytes, and may use them until its next `yield*`. So uses of one block
 * are serialized, and nobody holds one slot while waiting for another: any number of threads can
 * share any number of slots without deadlock.
 */
import { runsOf } from "../device/device.js";
import type { Role } from "../format/layout.js";
import { Activity, Condition } from "../threads/synch.js";
import type { Operation, Scheduler, Thread } from "../threads/thread.js";
import { type Backing, Bypass, LONGEST_RUN } from "./bypass.js";
import { Clock, NO_BLOCK, type Slot } from "./clock.js";
import { BlockTable, PlacedSet } from "./tables.js";

export type Access = "read" | "update" | "overwrite";

export type CacheEvent = "hit" | "miss" | "fetch" | "spare" | "evict" | "clean" | "drop";
export type CacheWatcher = (event: CacheEvent, slot: Slot, access?: Access) => void;

/** When nothing can be written back any more, this many slots are added so that reads go on. */
const SPARE_SLOTS = 16;
const READ_AHEAD = { name: "read-ahead" };
const WRITE_BEHIND = { name: "write-behind" };

const blockOf = (slot: Slot) => slot.block;
const dataOf = (slot: Slot) => slot.data;
const ignore = () => {};

function isReady({ state }: Slot, access: Access): boolean {
  return state === "idle" || (state === "cleaning" && access === "read");
}

export class Cache {
  counters = { hits: 0, misses: 0, evictions: 0, readAhead: 0, writeBacks: 0 };
  /** Each is told of all that happens to a slot. */
  readonly watchers: CacheWatcher[] = [];
  readonly clock: Clock;
  /** The most blocks in one transfer. It leaves most slots to others. */
  readonly longestRun: number;
  readonly transfers = new Activity("the cache's transfers");
  readonly slotOf = new BlockTable<Slot>();
  /** While it is set, only `flush` writes blocks back, and the cache grows to hold the rest. */
  isOnlyCopy = false;

  private readonly bypass: Bypass;
  private readonly dirty = new PlacedSet<Slot>();
  private readonly writes = new Activity("the cache's writes");
  private readonly slotReleased = new Condition("a slot of the cache");
  private writeFailure: unknown = undefined;

  constructor(
    private readonly backing: Backing,
    private readonly scheduler: Scheduler,
    private readonly blockSize: number,
    readonly capacity: number,
    /** A stream's run of this many blocks goes past the slots. */
    private readonly bypassBlocks = Number.POSITIVE_INFINITY,
  ) {
    this.bypass = new Bypass(backing, blockSize);
    this.clock = new Clock(capacity, blockSize, (slot) => this.tell("spare", slot));
    this.longestRun = Math.min(LONGEST_RUN, Math.ceil(capacity / 4));
  }

  get usedCount(): number {
    return this.slotOf.size;
  }

  get dirtyCount(): number {
    return this.dirty.members.length + this.bypass.dirtyCount;
  }

  read(block: number, role: Role, owner = 0): Thread<Buffer> {
    return this.get(block, "read", role, owner);
  }

  update(block: number, role: Role, owner = 0): Thread<Buffer> {
    return this.get(block, "update", role, owner);
  }

  /** Never reads the device: the caller must set every byte. */
  overwrite(block: number, role: Role, owner = 0): Thread<Buffer> {
    return this.get(block, "overwrite", role, owner);
  }

  /** `get`, if that needs no wait. Hot code tries this first, since it makes no thread. */
  tryGet(block: number, access: Access, role: Role, owner: number): Buffer | undefined {
    if (access !== "read" && this.writeFailure) return undefined;
    const slot = this.slotOf.get(block);
    return slot && isReady(slot, access) ? this.use(slot, access, role, owner) : undefined;
  }

  /** Whoever has slept starts over, because anything may have changed. */
  *get(block: number, access: Access, role: Role, owner: number): Thread<Buffer> {
    for (;;) {
      const data = this.tryGet(block, access, role, owner);
      if (data) return data;
      if (access !== "read" && this.writeFailure) throw this.writeFailure;
      const slot = this.slotOf.get(block);
      if (slot) {
        yield* this.waitForTransfer(slot);
        continue;
      }
      const victim = this.isOnlyCopy
        ? this.cleanVictim()
        : this.clock.victim(this.writeFailure !== undefined);
      if (!victim) yield* this.waitForVictim();
      else if (victim.dirty) yield* this.evict(victim);
      else {
        this.install(victim, block, "demand", role, owner);
        if (access !== "overwrite") yield* this.load(this.lock([victim], "loading"));
        return this.use(victim, access, role, owner);
      }
    }
  }

  /**
   * The first blocks of a run of a file's data: at least one, and as many as can be had at once.
   * With `isPassing`, those that are loaded for this do not stay, and may come in one piece.
   */
  *readRun(first: number, count: number, owner: number, isPassing = false): Thread<Buffer[]> {
    if (count === 1) return [yield* this.read(first, "data", owner)];
    // A run that fails is halved. Whoever needs the bad block then meets the failure.
    if (isPassing && this.canBypass(first, count)) {
      try {
        const pieces = yield* this.bypass.readRun(first, count);
        this.counters.misses += count;
        return pieces;
      } catch {
        return yield* this.readRun(first, count >> 1, owner);
      }
    }
    if (!(yield* this.loadAll(this.claim(first, count, "demand", owner)))) {
      return yield* this.readRun(first, count >> 1, owner);
    }
    const slots: Slot[] = [];
    for (let slot = this.slotOf.get(first); slot && isReady(slot, "read"); ) {
      slot = slots.push(slot) < count ? this.slotOf.get(first + slots.length) : undefined;
    }
    if (slots.length === 0) return [yield* this.read(first, "data", owner)];
    const passed = isPassing ? slots.filter((slot) => slot.broughtBy && !slot.pinCount) : [];
    const blocks = slots.map((slot) => this.use(slot, "read", "data", owner));
    // In reverse, so that the next run gets them in the order of their memory.
    for (const slot of passed.reverse()) this.vacate(slot, "evict");
    return blocks;
  }

  /** Starts to load the missing blocks of a run of a file's data. */
  prefetch(first: number, count: number, owner: number): void {
    for (const run of this.claim(first, count, "read-ahead", owner)) {
      this.counters.readAhead += run.length;
      this.scheduler.spawn(READ_AHEAD, this.load(run), ignore, ignore);
    }
  }

  /** Starts to write back the dirty blocks of a run. With `isPassing` they leave afterwards. */
  writeBehind(first: number, count: number, isPassing: boolean): void {
    if (this.isOnlyCopy) return;
    const slots = Array.from({ length: count }, (_, index) => this.slotOf.get(first + index));
    this.startWriting(WRITE_BEHIND, slots, isPassing ? "evicting" : "cleaning");
  }

  /** Starts to write whole blocks, just allocated, past the slots. Returns false if it cannot. */
  tryWritePast(first: number, bytes: Buffer): boolean {
    const count = bytes.length / this.blockSize;
    if (this.isOnlyCopy || !this.canBypass(first, count)) return false;
    this.counters.misses += count;
    this.transfers.begin();
    this.writes.begin();
    const writing = this.writePast(this.bypass.writeRun(first, bytes), count);
    this.scheduler.spawn(WRITE_BEHIND, writing, ignore, ignore);
    return true;
  }

  /** Writes back some dirty blocks in the order of the device, which makes for long runs. */
  *clean(isWanted: (block: number) => boolean): Thread<void> {
    const slots = this.dirty.members.filter(({ block }) => isWanted(block));
    slots.sort((a, b) => a.block - b.block);
    this.startWriting(this.scheduler.current.operation, slots, "cleaning");
    yield* this.writes.finish();
  }

  /** Writes back every dirty block. */
  *flush(): Thread<void> {
    while (this.dirtyCount > 0) {
      if (this.writeFailure) throw this.writeFailure;
      yield* this.clean(() => true);
    }
  }

  /** Forgets a block that was freed, so that it is not written for nothing. */
  discard(block: number): void {
    const slot = this.slotOf.get(block);
    if (slot?.state === "idle") this.vacate(slot, "drop");
  }

  /** Forgets every clean block. A cache that has grown goes back to its size. */
  *empty(): Thread<void> {
    yield* this.transfers.finish();
    for (const slot of this.clock.slots) if (!slot.dirty) this.discard(slot.block);
    if (this.slotOf.size > 0) return;
    if (this.clock.capacity > this.capacity && !this.writeFailure)
      this.clock.shrinkTo(this.capacity);
    else this.clock.rewind();
  }

  /** At least half of the slots are kept clean, so that the hand soon finds one. */
  private cleanVictim(): Slot | undefined {
    const { clock } = this;
    if (2 * this.dirtyCount >= clock.capacity) clock.capacity += this.capacity;
    return clock.victim(true);
  }

  /** Those who watch are shown every block in a slot. */
  private canBypass(first: number, count: number): boolean {
    if (count < this.bypassBlocks || this.watchers.length > 0) return false;
    for (let block = first; block < first + count; block++)
      if (this.slotOf.get(block)) return false;
    return this.bypass.admits(first, count);
  }

  private use(slot: Slot, access: Access, role: Role, owner: number): Buffer {
    const isMiss = slot.broughtBy === "demand";
    if (isMiss) this.counters.misses++;
    else this.counters.hits++;
    slot.secondChance = slot.broughtBy === undefined;
    slot.broughtBy = undefined;
    slot.role = role;
    slot.owner = owner;
    if (access !== "read") {
      if (!slot.dirty) {
        this.dirty.add(slot);
        this.backing.willWrite?.(slot.block);
      }
      slot.dirty = true;
      this.scheduler.current.isMidChange = true;
    }
    this.tell(isMiss ? "miss" : "hit", slot, access);
    return slot.data;
  }

  private tell(event: CacheEvent, slot: Slot, access?: Access): void {
    if (this.watchers.length > 0) for (const watcher of this.watchers) watcher(event, slot, access);
  }

  /** The pin keeps the slot until this thread runs again, however many others run first. */
  private *waitForTransfer(slot: Slot): Thread<void> {
    slot.pinCount++;
    slot.transferEnded ??= new Condition(`the transfer of slot ${slot.index}`);
    yield* slot.transferEnded.wait();
    if (--slot.pinCount === 0) this.slotReleased.signal();
  }

  /** Each sleeper wakes the next, for as long as there are slots to be had. */
  private *waitForVictim(): Thread<void> {
    do yield* this.slotReleased.wait();
    while (!this.clock.hasVictim(this.writeFailure !== undefined));
    this.slotReleased.signal();
  }

  /** Gives clean slots, while there are any, to the missing blocks of a run, to be loaded. */
  private claim(first: number, count: number, broughtBy: Slot["broughtBy"], owner: number) {
    const claimed: Slot[] = [];
    for (let block = first; block < first + count; block++) {
      if (this.slotOf.get(block)) continue;
      const slot = this.clock.victim(true);
      if (!slot) break;
      this.install(slot, block, broughtBy, "data", owner);
      slot.state = "loading";
      claimed.push(slot);
    }
    const runs = runsOf(claimed, (a, b) => b.block === a.block + 1, this.longestRun);
    return runs.map((run) => this.lock(run, "loading"));
  }

  private install(slot: Slot, block: number, by: Slot["broughtBy"], role: Role, owner: number) {
    if (slot.block !== NO_BLOCK) this.forget(slot, "evict");
    slot.block = block;
    slot.broughtBy = by;
    slot.role = role;
    slot.owner = owner;
    this.slotOf.add(slot);
    if (by === "read-ahead") this.tell("fetch", slot);
  }

  private forget(slot: Slot, why: "evict" | "drop"): void {
    if (why === "evict") this.counters.evictions++;
    this.tell(why, slot);
    this.slotOf.remove(slot);
    if (slot.dirty) this.dirty.delete(slot);
    slot.block = NO_BLOCK;
    slot.dirty = slot.secondChance = false;
  }

  private vacate(slot: Slot, why: "evict" | "drop"): void {
    this.forget(slot, why);
    this.clock.recycle(slot);
  }

  /** Keeps others from a run of slots until its transfer has ended. */
  private lock(run: Slot[], state: Slot["state"]): Slot[] {
    for (const slot of run) slot.state = state;
    this.transfers.begin();
    if (state !== "loading") this.writes.begin();
    return run;
  }

  private unlock(run: Slot[]): void {
    if (run[0]!.state !== "loading") this.writes.end();
    for (const slot of run) {
      slot.state = "idle";
      slot.transferEnded?.broadcast();
    }
    this.transfers.end();
    this.slotReleased.signal();
  }

  private *load(run: Slot[]): Thread<void> {
    try {
      yield* this.bypass.readForSlots(run[0]!.block, run.map(dataOf));
    } catch (error) {
      for (const slot of run) this.vacate(slot, "drop");
      throw error;
    } finally {
      this.unlock(run);
    }
  }

  /** Returns whether all were loaded. */
  private *loadAll(runs: Slot[][]): Thread<boolean> {
    let isWhole = true;
    for (const run of runs) {
      try {
        yield* this.load(run);
      } catch {
        isWhole = false;
      }
    }
    return isWhole;
  }

  /** Writes a dirty victim back, along with the idle dirty blocks that follow it on the device. */
  private *evict(victim: Slot): Thread<void> {
    const run = [victim];
    while (run.length < this.longestRun) {
      const next = this.slotOf.get(victim.block + run.length);
      if (!next?.dirty || next.state !== "idle" || next.secondChance) break;
      run.push(next);
    }
    this.lock(run, "cleaning");
    victim.state = "evicting";
    yield* this.writeBack(run);
  }

  private startWriting(operation: Operation, slots: (Slot | undefined)[], state: Slot["state"]) {
    const idle = slots.filter((slot) => slot?.dirty && slot.state === "idle") as Slot[];
    for (const batch of runsOf(idle, () => true, this.longestRun)) {
      this.scheduler.spawn(operation, this.writeBack(this.lock(batch, state)), ignore, ignore);
    }
  }

  private *writeBack(run: Slot[]): Thread<void> {
    try {
      yield* this.bypass.writeForSlots(run.map(blockOf), run.map(dataOf));
      this.counters.writeBacks += run.length;
      for (const slot of run) {
        slot.dirty = false;
        this.dirty.delete(slot);
        this.tell("clean", slot);
        if (slot.state === "evicting" && slot.pinCount === 0) this.vacate(slot, "evict");
      }
    } catch (error) {
      this.noteFailure(error);
    } finally {
      this.unlock(run);
    }
  }

  private *writePast(writing: Thread<void>, count: number): Thread<void> {
    try {
      yield* writing;
      this.counters.writeBacks += count;
    } catch (error) {
      this.noteFailure(error);
    } finally {
      this.writes.end();
      this.transfers.end();
    }
  }

  /** A failure is kept for all who change or flush later. */
  private noteFailure(error: unknown): void {
    if (!this.writeFailure) this.clock.capacity += SPARE_SLOTS;
    this.writeFailure ??= error;
  }
}
