/**
 * Says where the old contents of overwritten blocks lie. It is sorted by block and never changes,
 * and it takes no more memory than it does disk.
 */
import { Saved } from "../format/snapshots.js";

const WORDS = 3;

export class SavedList {
  static readonly EMPTY = new SavedList(new Uint32Array(0));

  private constructor(private readonly words: Uint32Array) {}

  /** The entries may be in any order. */
  static decode(bytes: Buffer): SavedList {
    const entryAt = (index: number) => Saved.read(bytes, index * Saved.size);
    const blocks = new Uint32Array(bytes.length / Saved.size).map((_, at) => entryAt(at).block);
    const order = blocks.map((_, index) => index).sort((a, b) => blocks[a]! - blocks[b]!);
    const words = new Uint32Array(order.length * WORDS);
    for (const [index, from] of order.entries()) {
      const { block, place, checksum } = entryAt(from);
      words.set([block, place, checksum], index * WORDS);
    }
    return new SavedList(words);
  }

  get length(): number {
    return this.words.length / WORDS;
  }

  has(block: number): boolean {
    return this.words[this.indexOf(block) * WORDS] === block;
  }

  get(block: number): Saved | undefined {
    const index = this.indexOf(block);
    return this.words[index * WORDS] === block ? this.at(index) : undefined;
  }

  /** The entries for the blocks in [from, to). */
  entries(from = 0, to = Number.POSITIVE_INFINITY): Iterable<Saved> {
    const end = this.indexOf(to);
    let index = this.indexOf(from);
    const next = (): IteratorResult<Saved> =>
      index < end ? { value: this.at(index++) } : { done: true, value: undefined };
    return { [Symbol.iterator]: () => ({ next }) };
  }

  /** This list and more entries, for blocks that it does not have. */
  with(entries: Saved[]): SavedList {
    const words = new Uint32Array(this.words.length + entries.length * WORDS);
    let from = 0;
    const sorted = entries.toSorted((a, b) => a.block - b.block);
    for (const [index, { block, place, checksum }] of sorted.entries()) {
      const to = this.indexOf(block) * WORDS;
      words.set(this.words.subarray(from, to), from + index * WORDS);
      words.set([block, place, checksum], to + index * WORDS);
      from = to;
    }
    words.set(this.words.subarray(from), from + entries.length * WORDS);
    return new SavedList(words);
  }

  private at(index: number): Saved {
    const { words } = this;
    const at = index * WORDS;
    return { block: words[at]!, place: words[at + 1]!, checksum: words[at + 2]! };
  }

  /** The first entry for this block or a later one. */
  private indexOf(block: number): number {
    let [low, high] = [0, this.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.words[middle * WORDS]! < block) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

export function encodeSaved(entries: Saved[]): Buffer {
  const bytes = Buffer.alloc(entries.length * Saved.size);
  for (const [index, entry] of entries.entries()) Saved.write(bytes, index * Saved.size, entry);
  return bytes;
}
