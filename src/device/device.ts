/**
 * Blocks in and out.
 *
 * A call moves a run of consecutive blocks, one buffer for each. The length of the buffers is the
 * block size, so a device can be read before its geometry is known. A write may be lost, reordered
 * or torn between 512-byte sectors until a later flush returns. The caller leaves the buffers alone
 * while a call is under way.
 */

export const SECTOR_SIZE = 512;

export interface Blocks {
  read(block: number, buffers: Buffer[]): Promise<void>;
  /** Reads if that takes no waiting, and says whether it did. It leaves failures to `read`. */
  readNow(block: number, buffers: Buffer[]): boolean;
  write(block: number, buffers: Buffer[]): Promise<void>;
}

/** What a cache stands on. The blocks of one write need not be consecutive. */
export interface Backing extends Omit<Blocks, "write"> {
  writeScattered(blocks: number[], buffers: Buffer[]): Promise<void>;
}

export interface Device extends Blocks {
  /** How messages refer to the device. */
  readonly name: string;
  /** In bytes. */
  readonly size: number;
  flush(): Promise<void>;
  close(): Promise<void>;
}

/** Zeroed buffers for a run of blocks. */
export function blockBuffers(count: number, blockSize: number): Buffer[] {
  return splitBlocks(Buffer.alloc(count * blockSize), blockSize);
}

export function splitBlocks(bytes: Buffer, blockSize: number): Buffer[] {
  return Array.from({ length: bytes.length / blockSize }, (_, index) =>
    bytes.subarray(index * blockSize, (index + 1) * blockSize),
  );
}

export async function readBlock(from: Blocks, block: number, blockSize: number): Promise<Buffer> {
  const data = Buffer.alloc(blockSize);
  await from.read(block, [data]);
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

/** Like `Promise.all`, but fails only when no transfer is still using its buffers. */
export async function allFinished(transfers: Promise<unknown>[]): Promise<void> {
  if (transfers.length === 1) {
    await transfers[0];
    return;
  }
  for (const result of await Promise.allSettled(transfers)) {
    if (result.status === "rejected") throw result.reason;
  }
}

export function isZero(bytes: Buffer): boolean {
  return bytes.length === 0 || (bytes[0] === 0 && bytes.subarray(1).equals(bytes.subarray(0, -1)));
}
