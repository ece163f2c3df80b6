/**
 * Read-ahead. When a file is read in order, the blocks that come next are fetched in the
 * background, in a window that doubles up to a quarter of the cache.
 */
import { type Inode, isInline } from "../format/inode.js";
import type { BlockMap } from "./block-map.js";
import type { InodeTable } from "./inode-table.js";
import type { Store } from "./store.js";

const MAX_WINDOW_BYTES = 4 * 1024 * 1024;
const MAX_STREAMS = 64;

interface Stream {
  /** Where the run of reads in order began, and the byte that it will ask for next. */
  began: number;
  next: number;
  /** The first block that has not been fetched yet. */
  fetched: number;
}

export class ReadAhead {
  private readonly streams = new Map<number, Stream>();

  constructor(
    private readonly store: Store,
    private readonly inodes: InodeTable,
    private readonly map: BlockMap,
  ) {}

  /** Hears of each read, before it is served. */
  notice(inode: Inode, position: number, length: number): void {
    const { shape, cache } = this.store;
    const end = position + length;
    if (end >= inode.size || isInline(inode)) return;
    let stream = this.streams.get(inode.number);
    if (stream?.next !== position) {
      if (!stream && this.streams.size === MAX_STREAMS) {
        this.streams.delete(this.streams.keys().next().value!);
      }
      stream = { began: position, next: end, fetched: 0 };
      this.streams.set(inode.number, stream);
      if (position > 0) return;
    }
    stream.next = end;
    const widest = Math.min(MAX_WINDOW_BYTES / shape.blockSize, cache.capacity >> 2);
    const window = Math.min(widest, 2 * shape.blocksFor(end - stream.began));
    const needed = shape.blocksFor(end);
    const from = Math.max(stream.fetched, needed);
    if (from - needed > window / 2) return;
    stream.fetched = needed + window;
    // A failure here is met again, and reported, by the read that needs the block.
    this.store.inBackground(this.fetch(inode.number, from, stream.fetched).catch(() => {}));
  }

  private fetch(number: number, from: number, to: number): Promise<void> {
    const { shape, cache } = this.store;
    return this.inodes.read(number, async (inode) => {
      const end = isInline(inode) ? 0 : Math.min(to, shape.blocksFor(inode.size));
      for (let index = from; index < end; ) {
        const { kind, start, count } = await this.map.find(inode, index, end - index);
        if (kind === "data") cache.prefetch(start, count, "read-ahead");
        index += count;
      }
    });
  }
}
