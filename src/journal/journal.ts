/**
 * A device over a device: writes become atomic at commit, and reads are verified.
 *
 * A block that the last commit can reach is written to the log. A fresh block, which it cannot
 * reach, goes straight home. A block with a copy in the log keeps going there until the checkpoint,
 * which would otherwise put the old copy over the new contents.
 *
 * Callers owe it three things: never two transfers of one block at once, no write during a commit
 * or a checkpoint, and no more writes than `room` allows.
 */
import { crc32 } from "node:zlib";
import { allFinished, type Backing, blockBuffers, runsOf, splitBlocks } from "../device/device.js";
import { checksummerFor, firstMismatch } from "../format/block-checksum.js";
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
import { damaged } from "../os/errors.js";
import { ChecksumTable } from "./checksum-table.js";
import type { FailStopDevice } from "./fail-stop-device.js";
import { type LogCopy, recover } from "./recovery.js";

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

export class Journal implements Backing {
  readonly layout: Layout;
  readonly checksums: ChecksumTable;
  counters = { commits: 0, checkpoints: 0 };
  /** Whether a block's contents mean nothing to the last commit. The free map knows. */
  isFresh: (block: number) => boolean = () => false;

  private copies = new Map<number, LogCopy>();
  /** Where the open transaction's commit record will go. Its blocks follow. */
  private head = 0;
  private uncommitted: LogCopy[] = [];
  private wroteHome = false;
  private logEverything = false;
  private readonly logReads = new Set<Promise<void>>();

  constructor(
    private readonly device: FailStopDevice,
    public superblock: Superblock,
    private readonly random: (size: number) => Buffer,
  ) {
    this.layout = layoutOf(superblock);
    this.checksums = new ChecksumTable(device, this.layout, profileOf(superblock).checksumBlocks);
  }

  /** Makes reads show the last commit. Returns what is wrong with the log, if anything. */
  async recover(): Promise<string | undefined> {
    if (this.superblock.state === STATE.clean) return undefined;
    const { copies, damage } = await recover(this.device, this.layout, this.superblock.logSalt);
    this.copies = copies;
    return damage;
  }

  /** How many more blocks the log can take before a checkpoint. */
  get room(): number {
    const { logBlocks, blockSize } = this.layout;
    return logBlocks - this.head - this.uncommitted.length - recordBlocks(logBlocks, blockSize);
  }

  /**
   * Whether many commits have gone by over few blocks. A checkpoint is cheap then, and lets the log
   * reuse its first blocks, which a sparse image flushes much faster than ones it never had.
   */
  get isWorthRewinding(): boolean {
    return (
      this.head >= REWIND_BLOCKS &&
      this.copies.size < this.head / 3 &&
      this.copies.size <= REWIND_BLOCKS
    );
  }

  get hasUncommittedWrites(): boolean {
    return this.wroteHome || this.uncommitted.length > 0;
  }

  async read(first: number, buffers: Buffer[]): Promise<void> {
    const checksums = await this.readUnverified(first, buffers);
    const bad = firstMismatch(first, buffers, checksums);
    if (bad >= 0) throw damaged(`block ${first + bad} fails its checksum`);
  }

  readNow(first: number, buffers: Buffer[]): boolean {
    const copy = this.copies.get(first);
    if (buffers.length > 1 && this.hasCopyOfAny(first, buffers.length)) return false;
    const checksums = copy ? [copy.checksum] : this.checksums.getNow(first, buffers.length);
    return (
      checksums !== undefined &&
      this.device.readNow(copy ? LOG_START + copy.position : first, buffers) &&
      firstMismatch(first, buffers, checksums) < 0
    );
  }

  /** Reads blocks as they are, and returns the checksums that they should have. */
  async readUnverified(first: number, buffers: Buffer[]): Promise<number[]> {
    if (!this.hasCopyOfAny(first, buffers.length)) {
      const reading = this.device.read(first, buffers);
      const checksums = this.checksums.get(first, buffers.length);
      await allFinished([reading, checksums]);
      return checksums;
    }
    const transfers = buffers.map((data, index) => this.locate(first + index, data));
    const reading = allFinished(
      runsOf(transfers, adjoins).map((run) => this.device.read(run[0]!.place, run.map(dataOf))),
    );
    this.logReads.add(reading);
    await reading.finally(() => this.logReads.delete(reading));
    for (const transfer of transfers) {
      if (transfer.place !== transfer.block) continue;
      transfer.checksum = (await this.checksums.get(transfer.block, 1))[0]!;
    }
    return transfers.map((transfer) => transfer.checksum);
  }

  /** Those that go to the log lie side by side there, wherever their homes are. */
  async writeScattered(blocks: number[], buffers: Buffer[]): Promise<void> {
    const sum = checksummerFor(buffers);
    const transfers = buffers.map((data, index) =>
      this.place(blocks[index]!, data, sum(data, blocks[index]!)),
    );
    await allFinished(runsOf(transfers, adjoins).map((run) => this.writeRun(run)));
  }

  /**
   * Makes everything durable at once: what has been written, and the `count` blocks that
   * `writeRest` will write.
   */
  async commit(count: number, writeRest: () => Promise<void>): Promise<void> {
    this.logEverything = !this.wroteHome && this.uncommitted.length + count <= SMALL_COMMIT_BLOCKS;
    await writeRest().finally(() => {
      this.logEverything = false;
    });
    if (this.uncommitted.length === 0) return;

    const { bytes, blocks } = this.encodeTags();
    if (blocks.length > 1) {
      await this.device.write(LOG_START + this.head + 1 + this.uncommitted.length, blocks.slice(1));
    }
    if (this.wroteHome) {
      // The record vouches for blocks that it has no checksums of, so they must be durable first.
      await this.flushHomes();
      await this.writeRecord(bytes, true);
      await this.device.flush();
    } else {
      // Recovery can check all of this transaction, so one flush does. The seal that follows
      // tells it that a mismatch is damage, not a commit that was cut short.
      await this.writeRecord(bytes, false);
      await this.device.flush();
      await this.writeRecord(bytes, true);
    }
    this.head += blocks.length + this.uncommitted.length;
    this.uncommitted = [];
    this.counters.commits++;
  }

  /** Copies the log's blocks home and empties it. It follows a commit or a recovery. */
  async checkpoint(state: number = STATE.inUse): Promise<void> {
    const copies = [...this.copies.values()].sort((a, b) => a.block - b.block);
    const buffers = blockBuffers(Math.min(CHECKPOINT_BATCH, copies.length), this.layout.blockSize);
    for (const batch of runsOf(copies, () => true, CHECKPOINT_BATCH)) {
      const transfers = batch.map((copy, index) => this.locate(copy.block, buffers[index]!));
      await allFinished(
        runsOf(transfers, adjoins).map((run) => this.device.read(run[0]!.place, run.map(dataOf))),
      );
      // The checksums move with the blocks, so a copy that was damaged in the log stays known.
      for (const transfer of transfers) transfer.place = transfer.block;
      await allFinished(runsOf(transfers, adjoins).map((run) => this.writeRun(run)));
    }
    if (this.wroteHome) await this.flushHomes();
    this.copies = new Map();
    await Promise.allSettled(this.logReads);
    // A new salt disowns every record in the log.
    const superblock = { ...this.superblock, state, logSalt: this.random(8) };
    await writeSuperblock(this.device, superblock);
    this.superblock = superblock;
    this.head = 0;
    this.counters.checkpoints++;
  }

  private hasCopyOfAny(first: number, count: number): boolean {
    if (this.copies.size === 0) return false;
    for (let block = first; block < first + count; block++) if (this.copies.has(block)) return true;
    return false;
  }

  /** Where a block's newest version is. The checksum is known only if that is the log. */
  private locate(block: number, data: Buffer): Transfer {
    const copy = this.copies.get(block);
    const place = copy ? LOG_START + copy.position : block;
    return { block, checksum: copy?.checksum ?? 0, data, place };
  }

  /** Decides where a new version of a block goes. */
  private place(block: number, data: Buffer, checksum: number): Transfer {
    let copy = this.copies.get(block);
    if (!copy && !this.logEverything && this.isFresh(block)) {
      return { block, checksum, data, place: block };
    }
    if (!copy || copy.position < this.head) {
      if (this.room <= 0) throw this.device.stop("a transaction outgrew the log");
      copy = { block, checksum, position: this.head + 1 + this.uncommitted.length };
      this.uncommitted.push(copy);
      this.copies.set(block, copy);
    }
    copy.checksum = checksum;
    return { block, checksum, data, place: LOG_START + copy.position };
  }

  private async writeRun(run: Transfer[]): Promise<void> {
    const { block, place } = run[0]!;
    if (place !== block) return this.device.write(place, run.map(dataOf));
    this.wroteHome = true;
    await this.device.write(place, run.map(dataOf));
    const checksums = run.map((transfer) => transfer.checksum);
    await this.checksums.set(block, checksums).catch((error: Error) => {
      throw this.device.stop(error.message);
    });
  }

  private async flushHomes(): Promise<void> {
    await this.checksums.save();
    await this.device.flush();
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

  private writeRecord(bytes: Buffer, sealed: boolean): Promise<void> {
    const tagCount = this.uncommitted.length;
    const record = {
      magic: RECORD_MAGIC,
      salt: this.superblock.logSalt,
      position: this.head,
      tagCount,
      sealed: Number(sealed),
      tagsChecksum: crc32(
        bytes.subarray(CommitRecord.size, CommitRecord.size + tagCount * Tag.size),
      ),
      checksum: 0,
    };
    CommitRecord.write(bytes, 0, { ...record, checksum: recordChecksum(record) });
    return this.device.write(LOG_START + this.head, [bytes.subarray(0, this.layout.blockSize)]);
  }
}
