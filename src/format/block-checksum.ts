/** The CRC32 of a block. Starting from its number catches a block written to the wrong place. */
import { createRequire } from "node:module";
import { crc32 } from "node:zlib";
import { lazy } from "../os/libc.js";

/** A run this long is worth the 10 ms that loading the faster code takes once. */
const LONG_RUN_BYTES = 128 * 1024;

/** The same function with the CPU's carry-less multiplication, where that package is installed. */
const fastCrc32 = lazy((): ((data: Buffer, start: number) => number) => {
  try {
    return createRequire(import.meta.url)("@node-rs/crc32").crc32;
  } catch {
    return crc32;
  }
});

export function blockChecksum(block: number, data: Buffer): number {
  return crc32(data, block);
}

/** The function that sums so many blocks soonest. It gives what `blockChecksum` gives. */
export function checksummerFor(buffers: Buffer[]): (data: Buffer, block: number) => number {
  return buffers.length * buffers[0]!.length >= LONG_RUN_BYTES ? fastCrc32() : crc32;
}

/** The index of the first of consecutive blocks that fails its checksum, or -1. */
export function firstMismatch(first: number, buffers: Buffer[], checksums: number[]): number {
  const sum = checksummerFor(buffers);
  for (let index = 0; index < buffers.length; index++) {
    if (sum(buffers[index]!, first + index) !== checksums[index]) return index;
  }
  return -1;
}
