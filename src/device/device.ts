/**
 * Blocks in and out.
 *
 * A call moves a run of consecutive blocks, one buffer for each. The length of the buffers is the
 * block size, so a device can be read before its geometry is known. A write may be lost, reordered
 * or torn between 512-byte sectors until a later flush returns. The caller leaves the buffers alone
 * while a call is under way.
 */

import type { Thread } from "../threads/thread.js";

export const SECTOR_SIZE = 512;
const MAPPED_BYTES = 128 * 1024;
const PAGE_REST = 4096 - 16;

/** A buffer for each block of a run. `whole` is the same memory in one piece, if it is one. */
export type Blocks = Buffer[] & { whole?: Buffer };

export interface Device {
  /** How messages refer to the device. */
  readonly name: string;
  /** In bytes. */
  readonly size: number;
  read(block: number, buffers: Buffer[]): Thread<void>;
  write(block: number, buffers: Buffer[]): Thread<void>;
  flush(): Thread<void>;
  /**
   * Gives a range of bytes back to the host. Their contents mean nothing afterwards. False if it
   * cannot.
   */
  discard(position: number, length: number): Thread<boolean>;
  close(): Thread<void>;
}

/** A device that passes every call on to another. A subclass changes the calls that concern it. */
export class DeviceFilter implements Device {
  constructor(protected readonly inner: Device) {}

  get name(): string {
    return this.inner.name;
  }

  get size(): number {
    return this.inner.size;
  }

  read(block: number, buffers: Buffer[]): Thread<void> {
    return this.inner.read(block, buffers);
  }

  write(block: number, buffers: Buffer[]): Thread<void> {
    return this.inner.write(block, buffers);
  }

  flush(): Thread<void> {
    return this.inner.flush();
  }

  discard(position: number, length: number): Thread<boolean> {
    return this.inner.discard(position, length);
  }

  close(): Thread<void> {
    return this.inner.close();
  }
}

/**
 * Memory for large transfers. malloc starts such a block 16 bytes into a page, and some processors
 * copy from a page to there at a third of their speed. This starts at the next page.
 */
export function transferBuffer(size: number): Buffer {
  const skipped = size < MAPPED_BYTES ? 0 : PAGE_REST;
  return Buffer.allocUnsafeSlow(skipped + size).subarray(skipped);
}

/** Zeroed buffers for a run of blocks. */
export function blockBuffers(count: number, blockSize: number): Blocks {
  const whole = transferBuffer(count * blockSize).fill(0);
  return Object.assign(splitBlocks(whole, blockSize), { whole });
}

export function firstBlocks(blocks: Blocks, count: number): Blocks {
  const whole = blocks.whole?.subarray(0, count * blocks[0]!.length);
  return Object.assign(blocks.slice(0, count), { whole });
}

/** The same memory, in as few pieces as are known to cover it. */
export function piecesOf(blocks: Blocks): Buffer[] {
  return blocks.whole ? [blocks.whole] : blocks;
}

export function splitBlocks(bytes: Buffer, blockSize: number): Buffer[] {
  return Array.from({ length: bytes.length / blockSize }, (_, index) =>
    bytes.subarray(index * blockSize, (index + 1) * blockSize),
  );
}

export function* readBlock(from: Device, block: number, blockSize: number): Thread<Buffer> {
  const data = Buffer.alloc(blockSize);
  yield* from.read(block, [data]);
  return data;
}

/** Cuts a list into runs, each as long as `continues` and `limit` allow. */
export function runsOf<T>(
  items: T[],
  continues: (previous: T, next: T) => boolean,
  limit = Number.POSITIVE_INFINITY,
): T[][] {
  const runs: T[][] = [];
  let run: T[] = [];
  for (const item of items) {
    if (run.length === 0 || run.length >= limit || !continues(run[run.length - 1]!, item)) {
      run = [];
      runs.push(run);
    }
    run.push(item);
  }
  return runs;
}

export function isZero(bytes: Buffer): boolean {
  return bytes.length === 0 || (bytes[0] === 0 && bytes.subarray(1).equals(bytes.subarray(0, -1)));
}
