/** The CRC32 of a block. Starting from its number catches a block written to the wrong place. */
import { crc32 } from "node:zlib";
import { lazy } from "../host/linux/libc.js";
import { loadPackage } from "../host/packages.js";

type Crc32 = (data: Buffer, start: number) => number;

/** So many bytes are worth the few milliseconds that loading the faster code takes once. */
const WORTH_LOADING_BYTES = 256 * 1024;

/** The same function with the CPU's carry-less multiplication, where that package is installed. */
export const fastCrc32 = lazy((): Crc32 => {
  try {
    return loadPackage<{ crc32: Crc32 }>("@node-rs/crc32").crc32;
  } catch {
    return crc32;
  }
});

export function blockChecksum(block: number, data: Buffer): number {
  return crc32(data, block);
}

/** Sums blocks as `blockChecksum` does, and turns to the faster code once that pays. */
export class Checksummer {
  private bytes = 0;

  of(block: number, data: Buffer): number {
    if (this.bytes >= WORTH_LOADING_BYTES) return fastCrc32()(data, block);
    this.bytes += data.length;
    return crc32(data, block);
  }
}

const POLYNOMIAL = 0xedb88320;

/**
 * The bytes with one bit flipped, if that gives them the checksum that they should have. What a
 * flip does to a CRC depends only on how far from the end it is.
 */
export function withBitMended(data: Buffer, actual: number, wanted: number): Buffer | undefined {
  for (let back = 0, effect = 1; back < 8 * data.length; back++) {
    effect = (effect >>> 1) ^ (effect & 1 ? POLYNOMIAL : 0);
    if (effect !== (actual ^ wanted)) continue;
    const mended = Buffer.from(data);
    mended[data.length - 1 - (back >> 3)]! ^= 0x80 >> (back & 7);
    return mended;
  }
  return undefined;
}

/** Turns a block's checksum into the one that the same bytes would have as block 0. */
export function placeRemover(blockSize: number): (block: number, checksum: number) => number {
  const zeros = Buffer.alloc(blockSize);
  const effects = Array.from({ length: 32 }, (_, bit) => crc32(zeros, 2 ** bit) ^ crc32(zeros, 0));
  return (block, checksum) =>
    effects.reduce((sum, effect, bit) => ((block >>> bit) & 1 ? sum ^ effect : sum), checksum) >>>
    0;
}
