/**
 * One writer among machines that share nothing but the store.
 *
 * The writer keeps a record in the volume, and renews it every second. A newcomer that sees the
 * record move is refused. One that sees it stand still for `TAKEOVER_MS` writes its own. A writer
 * uses the store only within `VALID_MS` of its last renewal. No two clocks are ever compared.
 *
 * Two newcomers may both find the record free. Each writes its own once, as a *claim*, waits, and
 * reads it back, and only the last to write goes on. That is Fischer's algorithm. It is sound if
 * each write lands within `SETTLE_MS` of the read before it. A slower claim waits for `VALID_MS`,
 * by when a rightful holder has either put its own record back or stopped.
 *
 * A writer of a local file keeps no record, and only looks for one. If a newcomer's appears, the
 * file is being served to another machine, and the writer answers with its own.
 */

import { hostname } from "node:os";
import { readBlock, SECTOR_SIZE, splitBlocks } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { timeFromMs, timeInMs } from "../../encoding/time.js";
import { type Holder, holderIn, withHolder } from "../../format/lease-record.js";
import { findSuperblock, layoutOf, STATE, superblockIn } from "../../format/superblock.js";
import { Lock } from "../../threads/synch.js";
import { Io, Scheduler, type Thread } from "../../threads/thread.js";
import {
  clearInterval,
  monotonicNow,
  setInterval,
  setTimeout,
  wallNow,
} from "../../threads/timers.js";
import { systemEnvironment } from "../environment.js";
import type { FileDevice } from "./file-device.js";

const RENEW_MS = 1000;
const SETTLE_MS = 400;
const VALID_MS = 5000;
const TAKEOVER_MS = 10_000;
/** With less than this left, the timer has missed its turn. */
const SPARE_MS = 3000;
/** The counter of a writer's first record. */
const CLAIM = 1;
/** A reader that takes a live writer for a dead one harms nothing, so it decides sooner. */
const READER_WATCH_MS = 3000;
const WATCH_STEP_MS = 200;
/** A claim that has come too late this often will never be in time. */
const MAX_LAPSES = 3;
const LEASE = { name: "lease" };

/** The block that holds the record. */
export interface LeasePlace {
  block: number;
  blockSize: number;
}

/** Time that has passed, by whichever clock says more: the monotonic one stops in a suspend. */
function stopwatch(): () => number {
  let [wall, monotonic, elapsed] = [wallNow(), monotonicNow(), 0];
  return () => {
    const nowWall = wallNow();
    const nowMonotonic = monotonicNow();
    elapsed += Math.max(nowMonotonic - monotonic, nowWall - wall - 1);
    wall = nowWall;
    monotonic = nowMonotonic;
    return elapsed;
  };
}

/** It lasts at least that long on the monotonic clock, so a wall clock that jumps cannot cut it. */
function pause(ms: number): Thread<void> {
  const block = () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
  return new Io("a pause", (finish) => setTimeout(finish, ms), block).wait();
}

function describe(holder: Holder | undefined): string {
  if (!holder) return "another machine or program";
  const host = holder.host.toString().replace(/\0+$/, "");
  const since = new Date(timeInMs(holder.since)).toJSON()?.replace(/T(.{8}).*/, " $1 UTC");
  return `host "${host}", process ${holder.pid}, since ${since}`;
}

export class Lease {
  private readonly scheduler = new Scheduler();
  private readonly lock = new Lock(this.scheduler, "the lease");
  private readonly now = stopwatch();
  private timer: NodeJS.Timeout | undefined;
  private place: LeasePlace | undefined;
  /** Ours. There is none while we only look for those of others. */
  private holder: Holder | undefined;
  private isWriter = false;
  /** The record's sector and the superblock's, as we last read or wrote them. */
  private known: { lease: Buffer; first: Buffer } | undefined;
  /** A write of our record that ends after this is no renewal, but a new claim. */
  private expiresAt = Number.NEGATIVE_INFINITY;
  private lapses = 0;
  /** A volume that is in use and has no record may be open on the machine that serves it. */
  private mayHaveUnseenWriter = false;
  /** While a claim is unsettled: when, by the monotonic clock, reading it back will settle it. */
  private settlesAt: number | undefined;
  private loss: FsError | undefined;

  constructor(
    private readonly device: FileDevice,
    private readonly isShared: boolean,
    /** Hears of a holder who may be dead. */
    private readonly onWait: (message: string) => void = () => {},
  ) {}

  /** Returns when no other machine is writing the volume, if there is one, or else throws. */
  acquire(isWriter: boolean): Thread<void> {
    return this.alone(this.follow(isWriter));
  }

  /** For a volume that is being formatted, whose record will lie in another block, or in none. */
  moveTo(place: LeasePlace | undefined): Thread<void> {
    return this.alone(this.relocate(place));
  }

  /** Lets the next writer in at once. Nothing more may be written. */
  release(): Thread<void> {
    return this.alone(this.letGo());
  }

  /** Whether the store may be used with no more ado. */
  get isFresh(): boolean {
    if (!this.place) return true;
    return !this.loss && this.settlesAt === undefined && this.now() < this.expiresAt - SPARE_MS;
  }

  /** A synchronous caller keeps the timer from running, and so renews the lease here. */
  *confirm(): Thread<void> {
    if (!this.isFresh) yield* this.alone(this.hold());
  }

  /** Where in a transfer the record's sector starts, if it does. */
  recordIn(block: number, buffers: Buffer[]): number | undefined {
    if (!this.place) return undefined;
    const { length } = buffers[0]!;
    const at = this.place.block * this.place.blockSize - block * length;
    return at >= 0 && at < buffers.length * length ? at : undefined;
  }

  /** Writes to the store, while the lease is good. The record stays in its sector. */
  write(block: number, buffers: Buffer[]): Thread<void> {
    if (!this.place) return this.device.write(block, buffers);
    const isKnown = block === 0 || this.recordIn(block, buffers) !== undefined;
    if (isKnown) return this.alone(this.writeKnown(block, buffers));
    // Only a shared store's writes wait their turn, and so can miss a deadline.
    if (!this.isShared && this.isFresh) return this.device.write(block, buffers);
    return this.writeOther(block, buffers);
  }

  private get isValid(): boolean {
    return this.settlesAt === undefined && this.now() < this.expiresAt;
  }

  /** The wall clock's time after which no write may begin. */
  private get deadline(): number {
    return wallNow() + this.expiresAt - this.now();
  }

  private get isInUse(): boolean {
    return superblockIn(this.known!.first)?.state === STATE.inUse;
  }

  private alone(work: Thread<void>): Thread<void> {
    return this.scheduler.runFor(LEASE, this.locked(work));
  }

  private *locked(work: Thread<void>): Thread<void> {
    yield* this.lock.acquire();
    try {
      yield* work;
    } finally {
      this.lock.release();
    }
  }

  private *writeOther(block: number, buffers: Buffer[]): Thread<void> {
    do yield* this.confirm();
    while (!(yield* this.device.writeBy(this.deadline, block, buffers)));
  }

  /** A write that covers the superblock or the record's block, which we must know as they stand. */
  private *writeKnown(block: number, buffers: Buffer[]): Thread<void> {
    const { length } = buffers[0]!;
    const bytes = Buffer.concat(buffers);
    const at = this.recordIn(block, buffers);
    do {
      yield* this.hold();
      if (at !== undefined) withHolder(bytes.subarray(at), this.nextRecord()).copy(bytes, at);
    } while (!(yield* this.device.writeBy(this.deadline, block, splitBlocks(bytes, length))));
    if (block === 0) bytes.copy(this.known!.first);
    if (at !== undefined) bytes.copy(this.known!.lease, 0, at);
  }

  private nextRecord(): Holder | undefined {
    if (this.holder)
      this.holder.counter = this.holder.counter < 2 ** 31 ? this.holder.counter + 1 : CLAIM + 1;
    return this.holder;
  }

  private *readLease(): Thread<Buffer> {
    const { block, blockSize } = this.place!;
    return yield* readBlock(this.device, (block * blockSize) / SECTOR_SIZE, SECTOR_SIZE);
  }

  /** It writes the whole block, since a disk's sectors may be as large. */
  private *writeRecord(holder: Holder | undefined, deadline: number): Thread<void> {
    const { block, blockSize } = this.place!;
    const lease = withHolder(this.known!.lease, holder);
    const whole = Buffer.concat([lease], blockSize);
    if (yield* this.device.writeBy(deadline, block, [whole], true)) this.known!.lease = lease;
  }

  private *follow(isWriter: boolean): Thread<void> {
    for (let isDone = false; !isDone; ) {
      this.stop();
      this.isWriter = isWriter;
      const superblock = yield* findSuperblock(this.device);
      const block = superblock && layoutOf(superblock).backupSuperblock;
      if (!block || (block + 1) * superblock.blockSize > this.device.size) return;
      isDone = yield* this.take({ block, blockSize: superblock.blockSize });
    }
  }

  private *relocate(place: LeasePlace | undefined): Thread<void> {
    yield* this.letGo();
    if (!place || !this.isShared) return;
    while (!(yield* this.take(place)));
  }

  /** False if the holder let go while we watched, which may have changed the volume's shape. */
  private *take(place: LeasePlace): Thread<boolean> {
    this.place = place;
    const first = yield* readBlock(this.device, 0, SECTOR_SIZE);
    const lease = yield* this.readLease();
    const other = holderIn(lease);
    this.known = { lease, first };
    if (other?.counter && !(yield* this.isDead(other))) return false;
    const needsRecord = this.isWriter && (this.isShared || other?.counter);
    if (needsRecord) this.holder = newHolder();
    else this.expiresAt = this.now() + VALID_MS;
    this.mayHaveUnseenWriter = this.isShared && !other && this.isInUse;
    if (this.mayHaveUnseenWriter && !this.isWriter)
      this.onWait(
        `${this.device.name} was not unmounted; if its server has it open, reads may fail`,
      );
    yield* this.hold(MAX_LAPSES);
    if (this.isWriter || this.isShared) this.timer = setInterval(this.tick, RENEW_MS).unref();
    else this.place = undefined;
    return true;
  }

  /** Watches another's record. It throws if that moves. */
  private *isDead(other: Holder): Thread<boolean> {
    const patience = this.isWriter ? TAKEOVER_MS : READER_WATCH_MS;
    const began = monotonicNow();
    for (let hasTold = false, waited = 0; waited < patience; ) {
      yield* pause(WATCH_STEP_MS);
      waited = monotonicNow() - began;
      const found = yield* this.readLease();
      if (!holderIn(found)?.counter) return false;
      if (!found.equals(this.known!.lease)) throw this.lose(found);
      if (hasTold || waited < READER_WATCH_MS || !this.isWriter) continue;
      hasTold = true;
      this.onWait(
        `${this.device.name} was held by ${describe(other)}, which does not answer; ` +
          `taking over in ${Math.round((patience - waited) / 1000)} s`,
      );
    }
    return true;
  }

  private readonly tick = (): void => {
    // The next transfer meets the same failure, and reports it.
    const ignore = () => {};
    if (this.lock.isFree) this.scheduler.spawn(LEASE, this.locked(this.renew()), ignore, ignore);
  };

  /** Returns when we may use the store. */
  private *hold(maxLapses = Number.POSITIVE_INFINITY): Thread<void> {
    if (this.isFresh) return;
    for (this.lapses = 0; this.lapses < maxLapses; ) {
      yield* this.renew();
      if (this.isValid) return;
      yield* pause(Math.max(0, Math.min(RENEW_MS, (this.settlesAt ?? 0) - monotonicNow() + 1)));
    }
    const cause = `${this.device.name} takes over 2 s to read and write one block`;
    throw new FsError("ETIMEDOUT", `${cause}, too long to keep other machines out; mend the store`);
  }

  private *renew(): Thread<void> {
    if (this.loss) throw this.loss;
    const began = this.now();
    const isSettling = monotonicNow() < (this.settlesAt ?? 0);
    yield* this.check();
    if (isSettling) return;
    if (this.holder) {
      if (began >= this.expiresAt) this.holder = newHolder(this.holder);
      yield* this.writeRecord(this.nextRecord(), wallNow() + began + VALID_MS - this.now());
      if (this.now() >= Math.min(this.expiresAt, began + VALID_MS)) {
        const isQuick = this.now() - began < SETTLE_MS && !this.mayHaveUnseenWriter;
        this.settlesAt = monotonicNow() + (isQuick ? SETTLE_MS : VALID_MS);
        // The write that settles the claim must come before anybody has taken us for dead.
        this.expiresAt = began + TAKEOVER_MS - RENEW_MS;
        this.lapses++;
        return;
      }
    }
    if (this.settlesAt !== undefined) {
      // Somebody may have come and gone while our lease had lapsed.
      const first = yield* readBlock(this.device, 0, SECTOR_SIZE);
      if (!first.equals(this.known!.first)) throw this.lose();
    }
    this.settlesAt = undefined;
    this.mayHaveUnseenWriter = false;
    this.expiresAt = began + VALID_MS;
  }

  /** Throws if the record is no longer as we left it, unless that is a claim that we may refute. */
  private *check(): Thread<void> {
    const found = yield* this.readLease();
    const other = holderIn(found);
    if (found.equals(this.known!.lease) || (other && this.holder?.token.equals(other.token)))
      return;
    const isOurs = this.isWriter && this.isValid && (this.holder || this.isInUse);
    if (!isOurs || other?.counter !== CLAIM) throw this.lose(found);
    this.holder ??= newHolder();
  }

  private lose(found?: Buffer): FsError {
    const who = describe(found && holderIn(found));
    const [code, words] = this.timer
      ? (["ESTALE", `has been taken over by ${who}; unmount or close it`] as const)
      : (["EBUSY", `is in use by ${who}; unmount it there first`] as const);
    clearInterval(this.timer);
    this.loss = new FsError(code, `${this.device.name} ${words}`);
    return this.loss;
  }

  private *letGo(): Thread<void> {
    try {
      if (!this.holder || this.loss) return;
      yield* this.hold(MAX_LAPSES);
      const released = this.isInUse ? { ...this.holder, counter: 0 } : undefined;
      yield* this.writeRecord(released, this.deadline);
      yield* this.device.flush();
    } catch {
      // The record stays, and the next writer waits for a takeover.
    } finally {
      this.stop();
    }
  }

  private stop(): void {
    clearInterval(this.timer);
    this.timer = this.place = this.holder = this.settlesAt = undefined;
    this.expiresAt = Number.NEGATIVE_INFINITY;
  }
}

function newHolder(before?: Holder): Holder {
  const token = systemEnvironment().random(16);
  const since = before?.since ?? timeFromMs(wallNow());
  return { token, counter: 0, since, pid: process.pid, host: Buffer.from(hostname()) };
}
