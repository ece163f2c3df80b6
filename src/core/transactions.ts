/**
 * Transactions and commits: what xv6 has in `log.c` as begin_op and end_op.
 *
 * Every change runs inside `run`, which first reserves the most log that it could need. Many steps
 * share a commit. A commit waits for those under way and holds new ones back, so it always captures
 * a valid filesystem. Readers use no transaction, and never wait for a commit.
 */
import type { Cache } from "../cache/cache.js";
import { FsError } from "../device/errors.js";
import type { Superblock } from "../format/superblock.js";
import type { FailStopDevice } from "../journal/fail-stop-device.js";
import type { Journal } from "../journal/journal.js";
import { Activity, Condition, Lock } from "../threads/synch.js";
import type { Scheduler, Thread } from "../threads/thread.js";
import type { FreeMap } from "./free-map.js";

/**
 * The most blocks that one step can dirty, apart from file contents. The worst is a rename whose
 * new name splits a directory at every level, each new block in another group.
 */
export const STEP_BLOCKS = 64;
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
  private reserved = 0;
  private commitsBegun = 0;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly device: FailStopDevice,
    private readonly journal: Journal,
    private readonly cache: Cache,
    private readonly freeMap: FreeMap,
    private readonly listeners: ChangeListener[],
    public readOnly: boolean,
  ) {
    this.gate = new Lock(scheduler, "the log");
  }

  /** What stopped the volume from writing, if anything has. */
  get failure(): FsError | undefined {
    return this.device.failure;
  }

  get writable(): boolean {
    return !this.readOnly && !this.device.failure;
  }

  /**
   * Runs one step that dirties at most `blocks` blocks. A step that fails must leave a valid
   * filesystem. One that finds the volume full runs again if a commit would free space.
   */
  *run<T>(blocks: number, step: () => Thread<T>): Thread<T> {
    for (let retries = 0; ; retries++) {
      if (!this.canBegin(blocks)) yield* this.waitForRoom(blocks);
      this.begin(blocks);
      try {
        return yield* step();
      } catch (error) {
        if (!(error instanceof FsError)) this.device.stop("an operation broke off halfway");
        const isFull = error instanceof FsError && error.code === "ENOSPC";
        const mayFindRoom = this.background.count > 0 || this.freeMap.awaitingCommit > 0;
        if (!isFull || !mayFindRoom || retries === MAX_RETRIES) throw error;
      } finally {
        this.end(blocks);
      }
      yield* this.background.finish();
      yield* this.sync();
    }
  }

  /** Whether a step would start without waiting. */
  canBegin(blocks: number): boolean {
    if (!this.writable) throw new FsError("EROFS");
    return this.gate.isFree && this.reserved + blocks <= this.unclaimedLog;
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

  private begin(blocks: number): void {
    this.reserved += blocks;
    this.hasChanges = true;
    for (const listener of this.listeners) listener.beforeStep();
  }

  private end(blocks: number): void {
    this.reserved -= blocks;
    this.scheduler.current.isMidChange = false;
    this.stepEnded.signal();
  }

  /** Any dirty block may end up in the log, and so may the summary. */
  private get unclaimedLog(): number {
    return this.journal.freeLogBlocks - this.cache.dirtyCount - 1;
  }

  private *waitForRoom(blocks: number): Thread<void> {
    yield* this.gate.acquire();
    try {
      while (this.writable && this.reserved + blocks > this.unclaimedLog) {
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
    if (this.commitsBegun === ticket) yield* this.commit();
    if (this.journal.isWorthRewinding) yield* this.journal.checkpoint();
  }

  private *commitAndEmptyLog(changes?: Partial<Superblock>, work?: () => Thread<void>) {
    yield* this.commit();
    yield* this.journal.checkpoint(changes);
    if (work) yield* work();
  }

  private *commit(): Thread<void> {
    this.commitsBegun++;
    yield* this.freeMap.beforeCommit();
    yield* this.journal.commit(this.cache.dirtyCount, this.cache.flush());
    this.hasChanges = false;
    yield* this.freeMap.afterCommit();
  }
}
