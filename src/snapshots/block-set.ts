/** A set of blocks, as one bitmap for each group, in the form of the free maps. */
import { clearBit, hasBit, setBit } from "../format/bitmap.js";
import type { Layout } from "../format/layout.js";

export class BlockSet {
  readonly groups = new Map<number, Buffer>();

  constructor(private readonly layout: Layout) {}

  has(block: number): boolean {
    const bits = this.groups.get(this.layout.groupOf(block));
    return bits !== undefined && hasBit(bits, block % this.layout.groupSize);
  }

  add(block: number): void {
    setBit(this.bitsOf(this.layout.groupOf(block)), block % this.layout.groupSize);
  }

  delete(block: number): void {
    clearBit(this.bitsOf(this.layout.groupOf(block)), block % this.layout.groupSize);
  }

  addGroup(group: number, more: Buffer): void {
    addBits(this.bitsOf(group), more);
  }

  addAll(other: BlockSet): this {
    for (const [group, bits] of other.groups) this.addGroup(group, bits);
    return this;
  }

  private bitsOf(group: number): Buffer {
    let bits = this.groups.get(group);
    if (!bits) {
      bits = Buffer.alloc(this.layout.blockSize);
      this.groups.set(group, bits);
    }
    return bits;
  }
}

export function addBits(bits: Buffer, more: Buffer): Buffer {
  for (let at = 0; at < bits.length; at++) bits[at]! |= more[at]!;
  return bits;
}

/** How many of a group's data blocks are in `bits`, and not in `excluded`. */
export function countBeyond(layout: Layout, group: number, bits: Buffer, excluded?: Buffer) {
  const base = layout.groupStart(group);
  const end = layout.groupEnd(group) - base;
  let count = 0;
  for (let bit = layout.dataStart(group) - base; bit < end; bit++) {
    const byte = bits[bit >>> 3]! & ~(excluded ? excluded[bit >>> 3]! : 0);
    if (byte === 0) bit |= 7;
    else count += (byte >>> (bit & 7)) & 1;
  }
  return count;
}
