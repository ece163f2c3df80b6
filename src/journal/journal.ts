/**
 * A device over a device: writes become atomic at commit, and reads are verified.
 *
 * A block that the last commit can reach is written to the log. A fresh block, which it cannot
 * reach, goes straight home. A block with a copy in the log keeps going there until the checkpoint,
 * which would otherwise put the old copy over the new contents.
 *
 * Callers owe it three things: never two transfers of one block at once, no write during a commit
 * or a checkpoint, and no more writes than `freeLogBlocks` allows.
 */
import { blockBuffers, runsOf, splitBlocks } from "../device/device.js";
import { damaged } from "../device/errors.js";
import { BlockSums } from "../format/block-checksum.js";
import type { Environment } from "../format/environment.js";
import { type Layout, LOG_START } from "../format/layout.js";
import {
  CommitRecord,
  RECORD_MAGIC,
  recordBlocks,
  recordChecksum,
  Tag,
} from "../format/log-record.js";
import {
  layoutOf,
  profileOf,
  STATE,
  type Superblock,
  writeSuperblock,
} from "../format/superblock.js";
import { Activity } from "../threads/synch.js";
import type { Scheduler, Thread } from "../threads/thread.js";
import { ChecksumTable } from "./checksum-table.js";
import type { FailStopDevice } from "./fail-stop-device.js";
import { type LogCopy, LogReader, recover } from "./recovery.js";

/** Up to this many blocks, writing them twice is cheaper than a second flush. */
const SMALL_COMMIT_BLOCKS = 16;
const REWIND_BLOCKS = 512;
const CHECKPOINT_BATCH = 256;

/** One block on its way to or from the device. */
interface Transfer extends Tag {
  data: Buffer;
  /** The device's block: the home, or a place in the log. */
  place: number;
}

const adjoins = (previous: Transfer, next: Transfer) => next.place === previous.place + 1;
const dataOf = (transfer: Transfer) => transfer.data;
const checksumOf = (transfer: Transfer) => transfer.checksum;

export class Journal {
  readonly layout: Layout;
  readonly checksums: ChecksumTable;
  counters = { commits: 0, checkpoints: 0 };
  /** The newest copy of each block that has one in the log. */
  copies = new Map<number, LogCopy>();
  /** Where the open transaction's commit record will go. Its blocks follow. */
  head = 0;
  uncommitted: LogCopy[] = [];

  private readonly sums: BlockSums;
  private wroteHome = false;
  private logEverything = false;
  private readonly logReads = new Activity("the reads from the log");

  constructor(
    private readonly device: FailStopDevice,
    public superblock: Superblock,
    scheduler: Scheduler,
    private readonly environment: Environment,
    /** Whether a block's contents mean nothing to the last commit. The free map knows. */
    private readonly isFresh: (block: number) => boolean,
  ) {
    this.layout = layoutOf(superblock);
    this.sums = new BlockSums(this.layout.blockSize, environment.crc32);
    const { checksumBlocks } = profileOf(superblock);
    this.checksums = new ChecksumTable(device, this.layout, checksumBlocks, scheduler);
  }

  /** Makes reads show the last commit. */
  *recover(): Thread<void> {
    if (this.superblock.state === STATE.clean) return;
    const log = new LogReader(
      this.device,
      this.layout,
      this.superblock.logSalt,
      this.environment.crc32,
    );
    const { copies, damage } = yield* recover(log);
    if (damage) throw damaged(damage);
    this.copies = copies;
  }

  /** How many more blocks the log can take before a checkpoint. */
  get freeLogBlocks(): number {
    const { logBlocks, blockSize } = this.layout;
    return logBlocks - this.head - this.uncommitted.length - recordBlocks(logBlocks, blockSize);
  }

  /**
   * Whether many commits have gone by over few blocks. A checkpoint is cheap then, and lets the log
   * reuse its first blocks, which a sparse image flushes much faster than ones it never had.
   */
  get isWorthRewinding(): boolean {
    const { size } = this.copies;
    return this.head >= REWIND_BLOCKS && size < this.head / 3 && size <= REWIND_BLOCKS;
  }

  *read(first: number, buffers: Buffer[]): Thread<void> {
    for (let done = 0; done < buffers.length; ) {
      const start = first + done;
      const count = this.alike(start, buffers.length - done);
      const run = count === buffers.length ? buffers : buffers.slice(done, done + count);
      const bad = this.sums.mismatches(start, run, yield* this.readUnverified(start, run));
      if (bad.length > 0) throw damaged(`block ${start + bad[0]!} fails its checksum`);
      done += count;
    }
  }

  /** The blocks need not be consecutive. Those that go to the log lie side by side there. */
  *write(blocks: number[], buffers: Buffer[]): Thread<void> {
    if (this.isOneRunHome(blocks))
      yield* this.writeHomes(blocks[0]!, buffers, this.checksumsOf(blocks[0]!, buffers));
    else yield* this.writeOut(buffers.map((data, index) => this.place(blocks[index]!, data)));
  }

  /** Makes durable, all at once, what has been written and the `count` blocks of `writeRest`. */
  *commit(count: number, writeRest: Thread<void>): Thread<void> {
    this.logEverything = !this.wroteHome && this.uncommitted.length + count <= SMALL_COMMIT_BLOCKS;
    yield* writeRest;
    this.logEverything = false;
    if (this.uncommitted.length === 0) return;

    const { bytes, blocks } = this.encodeTags();
    if (blocks.length > 1) {
      yield* this.device.write(
        LOG_START + this.head + 1 + this.uncommitted.length,
        blocks.slice(1),
      );
    }
    if (this.wroteHome) {
      // The record vouches for blocks that it has no checksums of, so they must be durable first.
      yield* this.flushHomes();
      yield* this.writeRecord(bytes, true);
      yield* this.device.flush();
    } else {
      // Recovery can check all of this transaction, so one flush does. The seal that follows
      // tells it that a mismatch is damage, not a commit that was cut short.
      yield* this.writeRecord(bytes, false);
      yield* this.device.flush();
      yield* this.writeRecord(bytes, true);
    }
    this.head += blocks.length + this.uncommitted.length;
    this.uncommitted = [];
    this.counters.commits++;
  }

  /** Copies the log's blocks home and empties it. It follows a commit or a recovery. */
  *checkpoint(changes: Partial<Superblock> = {}): Thread<void> {
    const copies = [...this.copies.values()].filter((copy) => !copy.isDead);
    copies.sort((a, b) => a.block - b.block);
    const buffers = blockBuffers(Math.min(CHECKPOINT_BATCH, copies.length), this.layout.blockSize);
    for (const batch of runsOf(copies, () => true, CHECKPOINT_BATCH)) {
      // The checksums move with the blocks, so a copy that was damaged in the log stays known.
      const transfers = batch.map(({ block, checksum, position }, index) => {
        return { block, checksum, data: buffers[index]!, place: LOG_START + position };
      });
      for (const run of runsOf(transfers, adjoins)) {
        yield* this.device.read(run[0]!.place, run.map(dataOf));
      }
      for (const transfer of transfers) transfer.place = transfer.block;
      yield* this.writeOut(transfers);
    }
    if (this.wroteHome) yield* this.flushHomes();
    this.copies = new Map();
    yield* this.logReads.finish();
    // A new salt disowns every record in the log.
    const logSalt = this.environment.random(8);
    yield* this.amend({ state: STATE.inUse, ...changes, logSalt });
    this.head = 0;
    this.counters.checkpoints++;
  }

  /** Changes the superblock, and returns when that is durable. */
  *amend(changes: Partial<Superblock>): Thread<void> {
    const superblock = { ...this.superblock, ...changes };
    yield* writeSuperblock(this.device, superblock);
    this.superblock = superblock;
  }

  /** Gives the host back the space of blocks that the last commit has as free. */
  discard(first: number, count: number): Thread<boolean> {
    this.killCopies(first, count);
    return this.device.discard(first * this.layout.blockSize, count * this.layout.blockSize);
  }

  /** Makes fresh blocks fail their checksums, so that what they once held passes for nothing. */
  *invalidate(first: number, count: number): Thread<void> {
    this.killCopies(first, count);
    this.wroteHome = true;
    yield* this.checksums.set(first, Array(count).fill(0));
  }

  private killCopies(first: number, count: number): void {
    for (let block = first; block < first + count && this.copies.size > 0; block++) {
      const copy = this.copies.get(block);
      if (copy) copy.isDead = true;
    }
  }

  /** How many blocks, from `first` on, lie side by side: in their homes, or in the log. */
  private alike(first: number, limit: number): number {
    if (this.copies.size === 0) return limit;
    const position = this.copies.get(first)?.position;
    let count = 1;
    while (
      count < limit &&
      this.copies.get(first + count)?.position === (position && position + count)
    ) {
      count++;
    }
    return count;
  }

  /** Reads blocks that lie side by side, and returns the checksums that they should have. */
  readUnverified(first: number, buffers: Buffer[]): Thread<number[]> {
    const copy = this.copies.get(first);
    return copy ? this.readCopies(first, copy, buffers) : this.readHomes(first, buffers);
  }

  /** The same for blocks as the last checkpoint left them, whatever the log holds. */
  *readHomes(first: number, buffers: Buffer[]): Thread<number[]> {
    yield* this.device.read(first, buffers);
    return yield* this.checksums.get(first, buffers.length);
  }

  private *readCopies(first: number, copy: LogCopy, buffers: Buffer[]): Thread<number[]> {
    const copies = buffers.map((_, index) => this.copies.get(first + index)!);
    this.logReads.begin();
    try {
      yield* this.device.read(LOG_START + copy.position, buffers);
    } finally {
      this.logReads.end();
    }
    return copies.map(({ checksum, isDead }) => (isDead ? 0 : checksum));
  }

  private goesHome(block: number): boolean {
    return !this.logEverything && !this.copies.has(block) && this.isFresh(block);
  }

  private isOneRunHome(blocks: number[]): boolean {
    for (let index = 0; index < blocks.length; index++)
      if (blocks[index] !== blocks[0]! + index || !this.goesHome(blocks[index]!)) return false;
    return true;
  }

  private checksumsOf(first: number, buffers: Buffer[]): number[] {
    const checksums: number[] = [];
    for (let index = 0; index < buffers.length; index++)
      checksums.push(this.environment.crc32(buffers[index]!, first + index));
    return checksums;
  }

  /** Decides where a new version of a block goes. */
  private place(block: number, data: Buffer): Transfer {
    const checksum = this.environment.crc32(data, block);
    if (this.goesHome(block)) return { block, checksum, data, place: block };
    let copy = this.copies.get(block);
    if (!copy || copy.position < this.head) {
      if (this.freeLogBlocks <= 0) throw this.device.stop("a transaction outgrew the log");
      copy = { block, checksum, position: this.head + 1 + this.uncommitted.length, isDead: false };
      this.uncommitted.push(copy);
      this.copies.set(block, copy);
    }
    copy.checksum = checksum;
    copy.isDead = false;
    return { block, checksum, data, place: LOG_START + copy.position };
  }

  private *writeOut(transfers: Transfer[]): Thread<void> {
    for (const run of runsOf(transfers, adjoins)) {
      const { block, place } = run[0]!;
      if (place === block) yield* this.writeHomes(block, run.map(dataOf), run.map(checksumOf));
      else yield* this.device.write(place, run.map(dataOf));
    }
  }

  private *writeHomes(first: number, buffers: Buffer[], checksums: number[]): Thread<void> {
    this.wroteHome = true;
    yield* this.device.write(first, buffers);
    try {
      yield* this.checksums.set(first, checksums);
    } catch (error) {
      throw this.device.stop((error as Error).message);
    }
  }

  private *flushHomes(): Thread<void> {
    yield* this.checksums.save();
    yield* this.device.flush();
    this.wroteHome = false;
  }

  private encodeTags(): { bytes: Buffer; blocks: Buffer[] } {
    const { blockSize } = this.layout;
    const bytes = Buffer.alloc(recordBlocks(this.uncommitted.length, blockSize) * blockSize);
    for (const [index, tag] of this.uncommitted.entries()) {
      Tag.write(bytes, CommitRecord.size + index * Tag.size, tag);
    }
    return { bytes, blocks: splitBlocks(bytes, blockSize) };
  }

  private writeRecord(bytes: Buffer, sealed: boolean): Thread<void> {
    const tagCount = this.uncommitted.length;
    const record = {
      magic: RECORD_MAGIC,
      salt: this.superblock.logSalt,
      position: this.head,
      tagCount,
      sealed: Number(sealed),
      tagsChecksum: this.environment.crc32(
        bytes.subarray(CommitRecord.size, CommitRecord.size + tagCount * Tag.size),
      ),
      checksum: 0,
    };
    CommitRecord.write(bytes, 0, { ...record, checksum: recordChecksum(record) });
    return this.device.write(LOG_START + this.head, [bytes.subarray(0, this.layout.blockSize)]);
  }
}
