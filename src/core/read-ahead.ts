/**
 * What is done for a file that is read in order.
 *
 * The blocks that come next are fetched in the background, in a window that doubles up to a quarter
 * of the cache. That only costs time while the host answers from memory, so the standard profile
 * starts after the first wait. If the file cannot fit in the cache anyway, the blocks that the
 * reader has passed give up their slots at once.
 */
import { after, repeat, type Soon } from "../cache/soon.js";
import { type Inode, isInline } from "../format/inode.js";
import { profileOf } from "../format/superblock.js";
import type { Extent } from "./block-map.js";
import type { Sink } from "./contents.js";
import type { Parts } from "./parts.js";

const MAX_WINDOW_BYTES = 4 * 1024 * 1024;
const MAX_STREAMS = 64;

interface Stream {
  /** Where the run of reads in order began, and the byte that it will ask for next. */
  began: number;
  next: number;
  /** The first block that has not been fetched yet. */
  fetched: number;
  waits: number;
}

export class ReadAhead {
  private readonly streams = new Map<number, Stream>();
  /** In blocks. */
  private readonly widest: number;
  private readonly patience: number;

  constructor(private readonly parts: Parts) {
    const { shape, cache, journal } = parts.store;
    this.patience = profileOf(journal.superblock).waitsBeforeReadAhead;
    this.widest = Math.min(MAX_WINDOW_BYTES / shape.blockSize, cache.capacity >> 2);
  }

  /** `Contents.read`, for a caller that holds the inode's lock. */
  read(inode: Inode, position: number, length: number, sink: Sink): Soon<void> {
    const { contents, store } = this.parts;
    const stream = this.streamOf(inode, position, position + length);
    if (!stream) return contents.read(inode, position, length, sink);
    const isScan =
      store.shape.blocksFor(inode.size) > store.cache.capacity &&
      store.shape.blocksFor(position - stream.began) >= this.widest;
    const reading = contents.read(inode, position, length, sink, isScan);
    if (reading) stream.waits++;
    if (stream.waits >= this.patience) this.keepAhead(inode.number, stream);
    return reading;
  }

  /** The stream that a read starts or goes on with, if it does. */
  private streamOf(inode: Inode, position: number, end: number): Stream | undefined {
    if (end >= inode.size || isInline(inode)) return undefined;
    let stream = this.streams.get(inode.number);
    if (stream?.next === position) {
      stream.next = end;
      return stream;
    }
    if (!stream && this.streams.size === MAX_STREAMS) {
      this.streams.delete(this.streams.keys().next().value!);
    }
    stream = { began: position, next: end, fetched: 0, waits: 0 };
    this.streams.set(inode.number, stream);
    return position === 0 ? stream : undefined;
  }

  private keepAhead(number: number, stream: Stream): void {
    const { store } = this.parts;
    const window = Math.min(this.widest, 2 * store.shape.blocksFor(stream.next - stream.began));
    const needed = store.shape.blocksFor(stream.next);
    const from = Math.max(stream.fetched, needed);
    if (from - needed > window / 2) return;
    stream.fetched = needed + window;
    // A failure here is met again, and reported, by the read that needs the block.
    store.inBackground(() => this.fetch(number, from, needed + window).catch(() => {}));
  }

  private async fetch(number: number, from: number, to: number): Promise<void> {
    const { inodes, map, store } = this.parts;
    await inodes.read(number, (inode) => {
      const end = isInline(inode) ? 0 : Math.min(to, store.shape.blocksFor(inode.size));
      let index = from;
      const fetchExtent = ({ kind, start, count }: Extent): boolean => {
        if (kind === "data") store.cache.prefetch(start, count);
        index += count;
        return true;
      };
      return repeat(() => index < end && after(map.find(inode, index, end - index), fetchExtent));
    });
  }
}
