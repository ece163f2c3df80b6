/** What the arithmetic of a CRC tells about blocks and their checksums. */
import type { Blocks } from "../device/device.js";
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

/**
 * A CRC is linear: the number that it starts from flips bits of the result, and which ones does not
 * depend on the block's bytes. A table gives them for each byte of that number.
 */
export class BlockSums {
  private table: Int32Array | undefined;

  constructor(
    private readonly blockSize: number,
    private readonly crc32: Crc32,
  ) {}

  /** Turns a block's checksum into the one that the same bytes would have as block 0. */
  withoutPlace(block: number, checksum: number): number {
    return (checksum ^ this.effectOf(block)) >>> 0;
  }

  /**
   * The indexes of the blocks of a run that fail their checksums. A run that is in one piece is
   * summed at once. A wrong block then changes that sum exactly if it changes its own.
   */
  mismatches(first: number, blocks: Blocks, checksums: number[]): number[] {
    const { crc32 } = this;
    const bad: number[] = [];
    if (blocks.whole && crc32(blocks.whole, 0) === this.ofRun(first, checksums)) return bad;
    for (let index = 0; index < blocks.length; index++)
      if (crc32(blocks[index]!, first + index) !== checksums[index]) bad.push(index);
    return bad;
  }

  private ofRun(first: number, checksums: number[]): number {
    let sum = 0;
    for (let index = 0; index < checksums.length; index++)
      sum = checksums[index]! ^ this.effectOf(sum ^ (first + index));
    return sum >>> 0;
  }

  private effectOf(start: number): number {
    this.table ??= this.newTable();
    const { table } = this;
    const low = table[start & 0xff]! ^ table[0x100 | ((start >> 8) & 0xff)]!;
    return low ^ table[0x200 | ((start >> 16) & 0xff)]! ^ table[0x300 | (start >>> 24)]!;
  }

  private newTable(): Int32Array {
    const zeros = Buffer.alloc(this.blockSize);
    const table = new Int32Array(0x400);
    for (let bit = 0; bit < 32; bit++) {
      const effect = this.crc32(zeros, 2 ** bit) ^ this.crc32(zeros, 0);
      const [row, mask] = [(bit >> 3) << 8, 1 << (bit & 7)];
      for (let byte = 0; byte < mask; byte++)
        table[row + mask + byte] = table[row + byte]! ^ effect;
    }
    return table;
  }
}
