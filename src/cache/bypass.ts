/**
 * The way past the cache's slots, for the middle of a long stream. Its blocks are used once, so a
 * slot for each would only be work. A whole run travels in one buffer instead.
 *
 * The caller sees to it that no block of a run has a slot. The slots' own transfers pass through
 * here, and wait for any run that is being written to the same blocks. A run that could not be
 * written stays, so that its bytes can still be read.
 */
import { type Blocks, blockBuffers, firstBlocks, piecesOf } from "../device/device.js";
import { Condition } from "../threads/synch.js";
import type { Thread } from "../threads/thread.js";

/** What a cache stands on. A read is of consecutive blocks; a write need not be. */
export interface Backing {
  read(first: number, buffers: Buffer[]): Thread<void>;
  write(blocks: number[], buffers: Buffer[]): Thread<void>;
  /** Hears that a block has become dirty. */
  willWrite?(block: number): void;
}

export const LONGEST_RUN = 256;
const BUFFERS = 4;

class RunBuffer {
  first = 0;
  count = 0;
  hasFailed = false;
  readonly blocks: Blocks;

  constructor(blockSize: number) {
    this.blocks = blockBuffers(LONGEST_RUN, blockSize);
  }

  overlaps(first: number, count: number): boolean {
    return first < this.first + this.count && this.first < first + count;
  }
}

export class Bypass {
  /** How many blocks it holds that the device lacks. */
  dirtyCount = 0;
  private readonly unwritten = new Set<RunBuffer>();
  private readonly writeEnded = new Condition("the write of a run");
  private readonly spare: RunBuffer[] = [];
  private made = 0;

  constructor(
    private readonly backing: Backing,
    private readonly blockSize: number,
  ) {}

  /** Whether a run could start now. */
  admits(first: number, count: number): boolean {
    const hasBuffer = this.spare.length > 0 || this.made < BUFFERS;
    return hasBuffer && count <= LONGEST_RUN && !this.holderOf(first, count);
  }

  /** The bytes are good until the caller's next `yield*`. */
  *readRun(first: number, count: number): Thread<Buffer[]> {
    const run = this.take();
    try {
      const blocks = firstBlocks(run.blocks, count);
      yield* this.backing.read(first, blocks);
      return piecesOf(blocks);
    } finally {
      this.spare.push(run);
    }
  }

  /** Copies whole blocks at once, and returns the thread that writes them. */
  writeRun(first: number, bytes: Buffer): Thread<void> {
    const run = this.take();
    run.first = first;
    run.count = bytes.length / this.blockSize;
    run.blocks.whole!.set(bytes);
    this.unwritten.add(run);
    this.dirtyCount += run.count;
    return this.writeOut(run);
  }

  readForSlots(first: number, buffers: Buffer[]): Thread<void> {
    if (this.dirtyCount === 0) return this.backing.read(first, buffers);
    return this.readAfterRuns(first, buffers);
  }

  *writeForSlots(blocks: number[], buffers: Buffer[]): Thread<void> {
    while (this.dirtyCount > 0 && blocks.some((block) => this.isBeingWritten(block, 1)))
      yield* this.writeEnded.wait();
    yield* this.backing.write(blocks, buffers);
  }

  private *readAfterRuns(first: number, buffers: Buffer[]): Thread<void> {
    while (this.isBeingWritten(first, buffers.length)) yield* this.writeEnded.wait();
    if (!this.holderOf(first, buffers.length)) return yield* this.backing.read(first, buffers);
    for (const [index, buffer] of buffers.entries()) {
      const run = this.holderOf(first + index, 1);
      if (run) buffer.set(run.blocks[first + index - run.first]!);
      else yield* this.backing.read(first + index, [buffer]);
    }
  }

  private *writeOut(run: RunBuffer): Thread<void> {
    const buffers = firstBlocks(run.blocks, run.count);
    try {
      const blocks = buffers.map((_, index) => run.first + index);
      yield* this.backing.write(blocks, buffers);
      this.unwritten.delete(run);
      this.dirtyCount -= run.count;
      this.spare.push(run);
    } catch (error) {
      run.hasFailed = true;
      throw error;
    } finally {
      this.writeEnded.broadcast();
    }
  }

  private take(): RunBuffer {
    if (this.spare.length === 0) this.made++;
    return this.spare.pop() ?? new RunBuffer(this.blockSize);
  }

  private holderOf(first: number, count: number): RunBuffer | undefined {
    return [...this.unwritten].find((run) => run.overlaps(first, count));
  }

  private isBeingWritten(first: number, count: number): boolean {
    return [...this.unwritten].some((run) => !run.hasFailed && run.overlaps(first, count));
  }
}
