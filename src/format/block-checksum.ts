/** What the arithmetic of a CRC tells about a block that fails its checksum. */
import { type Crc32, shiftCrc } from "../encoding/crc32.js";

/**
 * The bytes with one bit flipped, if that gives them the checksum that they should have. What a
 * flip does to a CRC depends only on how far from the end it is.
 */
export function withBitMended(data: Buffer, actual: number, wanted: number): Buffer | undefined {
  for (let back = 0, effect = 1; back < 8 * data.length; back++) {
    effect = shiftCrc(effect);
    if (effect !== (actual ^ wanted)) continue;
    const mended = Buffer.from(data);
    mended[data.length - 1 - (back >> 3)]! ^= 0x80 >> (back & 7);
    return mended;
  }
  return undefined;
}

/** Turns a block's checksum into the one that the same bytes would have as block 0. */
export function placeRemover(
  blockSize: number,
  crc32: Crc32,
): (block: number, checksum: number) => number {
  const zeros = Buffer.alloc(blockSize);
  const effects = Array.from({ length: 32 }, (_, bit) => crc32(zeros, 2 ** bit) ^ crc32(zeros, 0));
  return (block, checksum) =>
    effects.reduce((sum, effect, bit) => ((block >>> bit) & 1 ? sum ^ effect : sum), checksum) >>>
    0;
}
