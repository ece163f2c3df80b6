/** Bits in a buffer, the lowest bit of the first byte first. A free map is one block of them. */
import type { Layout } from "./layout.js";

export function hasBit(bits: Uint8Array, index: number): boolean {
  return (bits[index >>> 3]! & (1 << (index & 7))) !== 0;
}

export function setBit(bits: Uint8Array, index: number): void {
  bits[index >>> 3]! |= 1 << (index & 7);
}

export function clearBit(bits: Uint8Array, index: number): void {
  bits[index >>> 3]! &= ~(1 << (index & 7));
}

/** Writes the free map of a group in which only the fixed blocks at its start are in use. */
export function writeEmptyFreeMap(bits: Buffer, layout: Layout, group: number): void {
  bits.fill(0);
  const fixed = layout.dataStart(group) - layout.groupStart(group);
  for (let index = 0; index < fixed; index++) setBit(bits, index);
}
