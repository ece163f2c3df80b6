/**
 * The keys of directory entries: a 32-bit keyed hash of the name, then 16 bits that tell apart the
 * names that share it. The hash is HalfSipHash-2-4, so that nobody without the volume's key can
 * choose names that collide.
 */
import { i32 } from "../encoding/struct.js";

export const KEYS_PER_HASH = 2 ** 16;

function rotate(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}

export function halfSipHash(key: Buffer, name: Buffer): number {
  let v0 = i32.read(key, 0);
  let v1 = i32.read(key, 4);
  let v2 = v0 ^ 0x6c796765;
  let v3 = v1 ^ 0x74656462;
  const words = name.length >> 2;
  let last = name.length << 24;
  for (let at = words * 4; at < name.length; at++) last |= name[at]! << (8 * (at & 3));
  // The whole words, then the last partial one, then a final pass that absorbs nothing.
  for (let step = 0; step <= words + 1; step++) {
    const isFinal = step > words;
    const word = step < words ? i32.read(name, step * 4) : isFinal ? 0 : last;
    if (isFinal) v2 ^= 0xff;
    v3 ^= word;
    for (let round = isFinal ? 4 : 2; round > 0; round--) {
      v0 = (v0 + v1) | 0;
      v1 = rotate(v1, 5) ^ v0;
      v2 = (v2 + v3) | 0;
      v3 = rotate(v3, 8) ^ v2;
      v0 = (rotate(v0, 16) + v3) | 0;
      v3 = rotate(v3, 7) ^ v0;
      v2 = (v2 + v1) | 0;
      v1 = rotate(v1, 13) ^ v2;
      v2 = rotate(v2, 16);
    }
    v0 ^= word;
  }
  return (v1 ^ v3) >>> 0;
}

/** The first of the keys that a name may have. Hash 0 is kept for `.` and `..`. */
export function firstKeyOf(key: Buffer, name: Buffer): number {
  return (halfSipHash(key, name) || 1) * KEYS_PER_HASH;
}

/** Gives keys to all the names of a new directory, and returns them in the order of those. */
export function withKeys<T extends { name: Buffer }>(hashKey: Buffer, names: T[]) {
  const entries = names.map((entry) => ({ ...entry, key: firstKeyOf(hashKey, entry.name) }));
  entries.sort((a, b) => a.key - b.key);
  for (const [at, entry] of entries.entries())
    entry.key = Math.max(entry.key, (entries[at - 1]?.key ?? 0) + 1);
  return entries;
}
