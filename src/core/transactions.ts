/**
 * Transactions and commits: what xv6 has in `log.c` as begin_op and end_op.
 *
 * Every change runs inside `run`, which first reserves the most log that it could need. Many steps
 * share a commit. A commit waits for those under way and holds new ones back, so it always captures
 * a valid filesystem. Readers use no transaction, and never wait for a commit.
 *
 * No crash can outlive a volume in memory. Its cache may thus be the only copy of what has changed,
 * and its commits write nothing. That ends with the first checkpoint, which whoever needs the
 * device to be up to date asks for.
 */
import type { Cache } from "../cache/cache.js";
import { errnoOf, FsError } from "../device/errors.js";
import type { Superblock } from "../format/superblock.js";
import type { FailStopDevice } from "../journal/fail-stop-device.js";
import type { Journal } from "../journal/journal.js";
import type { SnapshotStore } from "../snapshots/store.js";
import { Activity, Condition, Lock } from "../threads/synch.js";
import type { Scheduler, Thread } from "../threads/thread.js";
import type { FreeMap } from "./free-map.js";

const MAX_RETRIES = 16;

/** Hears when the volume comes to have changes that a crash would lose, and when it has none. */
export interface ChangeListener {
  beforeStep(): void;
  afterCommit(): void;
}

export class Transactions {
  /** Work that nobody waits for, such as the freeing of a deleted file. */
  readonly background = new Activity("the background work");
  hasChanges = false;
  /** Held through a commit, and by the first of the steps that wait for room. */
  readonly gate: Lock;
  private readonly stepEnded = new Condition("the end of a step");
  /**
   * Freeing that snapshots left no room for, by inode. A file that is partway through shrinking
   * must not change, so no other step begins until this is done.
   */
  readonly postponed = new Map<number, () => Thread<void>>();
  private readonly catchingUp: Lock;
  private commitsBegun = 0;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly device: FailStopDevice,
    private readonly journal: Journal,
    private readonly snapshots: SnapshotStore,
    private readonly cache: Cache,
    private readonly freeMap: FreeMap,
    private readonly listeners: ChangeListener[],
    public readOnly: boolean,
  ) {
    this.gate = new Lock(scheduler, "the log");
    this.catchingUp = new Lock(scheduler, "the postponed freeing");
  }

  /** What stopped the volume from writing, if anything has. */
  get failure(): FsError | undefined {
    return this.device.failure;
  }

  /** Whether the cache is the only copy, and stays so for now. A block may then change at once. */
  get isAllInCache(): boolean {
    return this.cache.isOnlyCopy && this.gate.isFree;
  }

  get writable(): boolean {
    return !this.readOnly && !this.device.failure;
  }

  /**
   * Runs one step that dirties at most `blocks` blocks. A step that fails must leave a valid
   * filesystem. One that finds the volume full runs again if a commit would free space. One that
   * `isFreeing` allocates nothing, and may use the room that is kept for deleting files.
   */
  *run<T>(blocks: number, step: () => Thread<T>, isFreeing = false): Thread<T> {
    const { freeMap, postponed } = this;
    for (let retries = 0; ; retries++) {
      if (postponed.size > 0 && !isFreeing) yield* this.catchUp();
      if (!this.canBegin(blocks, isFreeing)) yield* this.waitForRoom(blocks, isFreeing);
      this.begin(blocks);
      try {
        if (!freeMap.canCopy(freeMap.reserved, isFreeing) || (postponed.size > 0 && !isFreeing))
          throw new FsError("ENOSPC");
        return yield* step();
      } catch (error) {
        if (!(error instanceof FsError)) this.device.stop("an operation broke off halfway");
        const isFull = error instanceof FsError && error.code === "ENOSPC" && !isFreeing;
        if (!isFull || !this.mayFindRoom(blocks) || retries === MAX_RETRIES) throw error;
      } finally {
        this.end(blocks);
      }
      yield* this.background.finish();
      while (freeMap.mustPassGroup && freeMap.canCopy(1, false))
        yield* this.run(1, () => freeMap.passGroup(), true);
      yield* this.sync();
    }
  }

  /** Does as much of the postponed freeing as there is room for. */
  *tryToCatchUp(): Thread<void> {
    try {
      yield* this.catchUp();
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
    }
  }

  private *catchUp(): Thread<void> {
    yield* this.catchingUp.acquire();
    try {
      for (const [number, finish] of this.postponed) {
        yield* finish();
        if (this.postponed.get(number) === finish) this.postponed.delete(number);
      }
    } finally {
      this.catchingUp.release();
    }
  }

  /** Returns when every step that has ended is durable. Callers that queue share a commit. */
  *sync(): Thread<void> {
    const ticket = this.commitsBegun;
    yield* this.whileQuiet(() => this.commitUnlessSince(ticket));
  }

  /** Commits, brings every block home, and then runs `work` with nothing changing. */
  *checkpoint(changes?: Partial<Superblock>, work?: () => Thread<void>): Thread<void> {
    yield* this.whileQuiet(() => this.commitAndEmptyLog(changes, work));
  }

  /** Commits if the volume is writable, and then runs `work` with nothing changing. */
  *look<T>(work: () => Thread<T>): Thread<T> {
    yield* this.gate.acquire();
    try {
      while (this.reserved > 0) yield* this.stepEnded.wait();
      if (this.writable) yield* this.stoppingOnFailure(this.commit());
      return yield* work();
    } finally {
      this.gate.release();
    }
  }

  /** Like `checkpoint`, for work that may refuse. Only a failure with EIO stops the volume. */
  *exclusively(work: () => Thread<void>): Thread<void> {
    let outcome: unknown = new FsError("EROFS");
    yield* this.checkpoint({}, function* () {
      try {
        yield* work();
        outcome = undefined;
      } catch (error) {
        if ((errnoOf(error) ?? "EIO") === "EIO") throw error;
        outcome = error;
      }
    });
    if (outcome) throw outcome;
  }

  /** Notes in the superblock that the volume is about to use a feature. */
  *enable(feature: number): Thread<void> {
    while (!(this.journal.superblock.readOnlyFeatures & feature)) {
      if (!this.writable) throw new FsError("EROFS");
      yield* this.whileQuiet(() =>
        this.commitAndEmptyLog({
          readOnlyFeatures: this.journal.superblock.readOnlyFeatures | feature,
        }),
      );
    }
  }

  private get reserved(): number {
    return this.freeMap.reserved;
  }

  /** Whether a step would start without waiting. */
  private canBegin(blocks: number, isFreeing: boolean): boolean {
    if (!this.writable) throw new FsError("EROFS");
    return this.gate.isFree && !this.mustWait(blocks, isFreeing);
  }

  private mustWait(blocks: number, isFreeing: boolean): boolean {
    const { reserved } = this;
    if (reserved + blocks > this.unclaimedLog) return true;
    return reserved > 0 && !this.freeMap.canCopy(reserved + blocks, isFreeing);
  }

  /** For a step that is under way, and has found the volume full. */
  private mayFindRoom(blocks: number): boolean {
    const isCrowded = this.snapshots.exist && (this.reserved > blocks || this.postponed.size > 0);
    const { awaitingCommit, mustPassGroup } = this.freeMap;
    return isCrowded || this.background.count > 0 || awaitingCommit > 0 || mustPassGroup;
  }

  private begin(blocks: number): void {
    this.freeMap.reserved += blocks;
    this.hasChanges = true;
    for (const listener of this.listeners) listener.beforeStep();
  }

  private end(blocks: number): void {
    this.freeMap.reserved -= blocks;
    this.scheduler.current.isMidChange = false;
    this.stepEnded.signal();
  }

  /** Any dirty block may end up in the log, and so may the summary. */
  private get unclaimedLog(): number {
    if (this.cache.isOnlyCopy) return this.journal.layout.logBlocks;
    return this.journal.freeLogBlocks - this.cache.dirtyCount - 1;
  }

  private *waitForRoom(blocks: number, isFreeing: boolean): Thread<void> {
    yield* this.gate.acquire();
    try {
      while (this.writable && this.mustWait(blocks, isFreeing)) {
        if (this.reserved > 0) yield* this.stepEnded.wait();
        else yield* this.stoppingOnFailure(this.makeRoom(blocks));
      }
      if (!this.writable) throw new FsError("EROFS");
    } finally {
      this.gate.release();
    }
  }

  private *makeRoom(blocks: number): Thread<void> {
    // Fresh blocks go home, so this often makes room enough.
    yield* this.cache.flush();
    const { logBlocks } = this.journal.layout;
    if (this.unclaimedLog < blocks + logBlocks / 8) yield* this.commitAndEmptyLog();
  }

  private *whileQuiet(work: () => Thread<void>): Thread<void> {
    yield* this.gate.acquire();
    try {
      while (this.reserved > 0) yield* this.stepEnded.wait();
      if (this.device.failure) throw this.device.failure;
      if (!this.readOnly) yield* this.stoppingOnFailure(work());
    } finally {
      this.gate.release();
    }
  }

  private *stoppingOnFailure(work: Thread<void>): Thread<void> {
    try {
      yield* work;
    } catch (error) {
      this.hasChanges = false;
      throw this.device.stop((error as Error).message);
    } finally {
      this.scheduler.current.isMidChange = false;
      if (!this.hasChanges) for (const listener of this.listeners) listener.afterCommit();
    }
  }

  private *commitUnlessSince(ticket: number): Thread<void> {
    // Steps may have run since the shared commit, and a checkpoint must follow one at once.
    if (this.commitsBegun !== ticket) return;
    yield* this.commit();
    if (this.journal.isWorthRewinding) yield* this.snapshots.checkpoint();
  }

  private *commitAndEmptyLog(changes?: Partial<Superblock>, work?: () => Thread<void>) {
    if (this.cache.isOnlyCopy) yield* this.storeEverything();
    yield* this.commit();
    yield* this.snapshots.checkpoint(changes);
    if (work) yield* work();
  }

  /** Every block counts as fresh until this has ended, so none needs room in the log. */
  private *storeEverything(): Thread<void> {
    yield* this.cache.flush();
    this.cache.isOnlyCopy = false;
    yield* this.cache.empty();
  }

  private *commit(): Thread<void> {
    this.commitsBegun++;
    yield* this.freeMap.beforeCommit();
    if (!this.cache.isOnlyCopy)
      yield* this.journal.commit(this.cache.dirtyCount, this.cache.flush());
    this.hasChanges = false;
    yield* this.freeMap.afterCommit();
  }
}
