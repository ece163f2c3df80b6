/**
 * The stack under the inodes: device, journal, cache and free map, and the transactions that tie
 * them together.
 *
 * Every change runs inside `transaction`, which first reserves the most log that it could need.
 * Many operations share a commit. A commit waits for those under way and holds new ones back, so it
 * always captures a valid filesystem. Readers use no transaction, and never wait for a commit.
 */
import { Mutex } from "async-mutex";
import { BlockCache } from "../cache/block-cache.js";
import { Signal } from "../cache/signal.js";
import { attempt, type Soon } from "../cache/soon.js";
import { CountingDevice } from "../device/counting-device.js";
import type { Device } from "../device/device.js";
import { InodeShape } from "../format/inode.js";
import { type Layout, SUMMARY_BLOCK } from "../format/layout.js";
import { type Summary, SummaryFields } from "../format/summary.js";
import { profileOf, STATE, type Superblock } from "../format/superblock.js";
import { FailStopDevice } from "../journal/fail-stop-device.js";
import { Journal } from "../journal/journal.js";
import { damaged, FsError } from "../os/errors.js";
import type { Environment } from "./environment.js";
import { FreeMap } from "./free-map.js";

/**
 * The most blocks that one step can dirty, apart from file contents. The worst is a rename whose
 * new name splits a directory at every level, each new block in another group.
 */
export const STEP_BLOCKS = 64;
export const MIN_CACHE_BLOCKS = 16;

export interface StoreOptions {
  readOnly: boolean;
  environment: Environment;
  /** In bytes. The profile's size if left out. */
  cacheSize?: number;
}

export class Store {
  readonly device: CountingDevice;
  readonly journal: Journal;
  readonly cache: BlockCache;
  readonly freeMap: FreeMap;
  readonly layout: Layout;
  readonly shape: InodeShape;
  readonly environment: Environment;
  /** Changed in memory, and written with each commit. */
  readonly summary: Summary = SummaryFields.read(Buffer.alloc(SummaryFields.size), 0);

  private readonly guard: FailStopDevice;
  private readonly readOnly: boolean;
  private committedSummary: Buffer = Buffer.alloc(0);
  private reserved = 0;
  private readonly stepEnded = new Signal();
  private readonly committing = new Mutex();
  private readonly chores = new Set<Promise<void>>();

  constructor(device: Device, superblock: Superblock, options: StoreOptions) {
    const { blockSize } = superblock;
    const { cacheSize = profileOf(superblock).cacheBlocks * blockSize, environment } = options;
    if (!(cacheSize >= MIN_CACHE_BLOCKS * blockSize)) {
      const least = `${(MIN_CACHE_BLOCKS * blockSize) / 1024}K`;
      throw new FsError(
        "EINVAL",
        `a cache of ${cacheSize} bytes is too small; use ${least} or more`,
      );
    }
    this.environment = environment;
    this.readOnly = options.readOnly;
    this.device = new CountingDevice(device);
    this.guard = new FailStopDevice(this.device, environment.report);
    this.journal = new Journal(this.guard, superblock, environment.random);
    this.layout = this.journal.layout;
    this.shape = new InodeShape(blockSize);
    this.cache = new BlockCache(this.journal, blockSize, Math.floor(cacheSize / blockSize));
    this.freeMap = new FreeMap(this.cache, this.layout, this.summary);
    this.journal.isFresh = (block) => this.freeMap.isFresh(block);
  }

  get writable(): boolean {
    return !this.readOnly && !this.guard.failure;
  }

  private get isCommitting(): boolean {
    return this.committing.isLocked();
  }

  get hasChanges(): boolean {
    return this.cache.dirtyCount > 0 || this.journal.hasUncommittedWrites;
  }

  async loadSummary(): Promise<void> {
    const summary = await this.cache.read(SUMMARY_BLOCK, (data) => SummaryFields.read(data, 0));
    const { initialisedGroups, usedBlocks } = summary;
    const { groupCount, dataBlocks } = this.layout;
    if (initialisedGroups < 1 || initialisedGroups > groupCount || usedBlocks > dataBlocks) {
      throw damaged(`block ${SUMMARY_BLOCK}, the summary, holds impossible counts`);
    }
    Object.assign(this.summary, summary);
    this.committedSummary = SummaryFields.encode(summary);
  }

  /**
   * Runs one step that dirties at most `blocks` blocks. A step that fails must leave a valid
   * filesystem. One that finds the volume full runs again if a commit would free space.
   */
  transaction<T>(blocks: number, step: () => Soon<T>, retries = 2): Soon<T> {
    if (!this.canBegin(blocks)) {
      return this.makeRoom(blocks).then(() => this.transaction(blocks, step, retries));
    }
    this.reserved += blocks;
    return attempt(
      step,
      (result) => {
        this.endStep(blocks);
        return result;
      },
      (error) => {
        if (!(error instanceof FsError)) this.guard.stop("an operation broke off halfway");
        this.endStep(blocks);
        const isFull = error instanceof FsError && error.code === "ENOSPC";
        const mayFindRoom = this.chores.size > 0 || this.freeMap.awaitingCommit > 0;
        if (!isFull || !mayFindRoom || retries === 0) throw error;
        return this.finishChores()
          .then(() => this.sync())
          .then(() => this.transaction(blocks, step, retries - 1));
      },
    );
  }

  /** Whether a transaction would start without waiting. */
  canBegin(blocks: number): boolean {
    if (!this.writable) throw new FsError("EROFS");
    return !this.isCommitting && this.reserved + blocks <= this.unclaimedLog;
  }

  /** Starts work that nobody need wait for, and reports its failure. It must not allocate. */
  inBackground(work: () => Soon<unknown>): Soon<void> {
    const running = attempt(work, () => {}, this.environment.report);
    if (!(running instanceof Promise)) return;
    const chore = running.then(() => {
      this.chores.delete(chore);
    });
    this.chores.add(chore);
    return chore;
  }

  /** Starts work that the caller need not wait for. A driver puts it off until it has replied. */
  afterReply = (work: () => void): void => work();

  async finishChores(): Promise<void> {
    await Promise.all(this.chores);
  }

  /** Returns when every operation that has returned is durable. */
  async sync({ checkpoint = false, state = STATE.inUse } = {}): Promise<void> {
    if (this.readOnly) return;
    await this.whileQuiet(async () => {
      await this.commit();
      if (checkpoint || this.journal.isWorthRewinding) await this.journal.checkpoint(state);
    });
  }

  /** Commits, brings every block home and marks the volume clean. The device stays open. */
  async shutDown(): Promise<void> {
    while (this.chores.size > 0) await this.finishChores();
    await this.sync({ checkpoint: true, state: STATE.clean }).finally(() => this.cache.settle());
  }

  /** Any dirty block may end up in the log, and so may the summary. */
  private get unclaimedLog(): number {
    return this.journal.room - this.cache.dirtyCount - 1;
  }

  private endStep(blocks: number): void {
    this.reserved -= blocks;
    this.stepEnded.broadcast();
  }

  private async makeRoom(blocks: number): Promise<void> {
    if (this.isCommitting) return this.committing.waitForUnlock();
    if (blocks <= this.unclaimedLog) return this.stepEnded.wait();
    await this.whileQuiet(async () => {
      // Fresh blocks go home, so this often makes room enough.
      await this.cache.flush();
      if (this.unclaimedLog >= blocks + this.layout.logBlocks / 8) return;
      await this.commit();
      await this.journal.checkpoint();
    });
  }

  private whileQuiet(work: () => Promise<void>): Promise<void> {
    return this.committing.runExclusive(async () => {
      while (this.reserved > 0) await this.stepEnded.wait();
      if (this.guard.failure) throw this.guard.failure;
      await work().catch((error: Error) => {
        throw this.guard.stop(error.message);
      });
    });
  }

  private async commit(): Promise<void> {
    this.freeMap.rewindSearch();
    const summary = SummaryFields.encode(this.summary);
    if (!summary.equals(this.committedSummary)) {
      await this.cache.overwrite(SUMMARY_BLOCK, (data) => data.fill(0).set(summary));
    }
    await this.journal.commit(this.cache.dirtyCount, () => this.cache.flush());
    this.committedSummary = summary;
    this.freeMap.afterCommit();
  }
}
