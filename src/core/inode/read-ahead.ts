/**
 * What is done for a file that is read in order.
 *
 * The blocks that come next are fetched in the background, in a window that doubles up to a quarter
 * of the cache. That only costs time while the host answers from memory, so the standard profile
 * starts after the first wait. If the file cannot fit in the cache anyway, the blocks that the
 * reader has passed do not stay there.
 */

import type { Cache } from "../../cache/cache.js";
import { FsError } from "../../device/errors.js";
import { type Inode, isInline } from "../../format/inode.js";
import { profileOf } from "../../format/superblock.js";
import type { Thread } from "../../threads/thread.js";
import type { Disk } from "../disk.js";
import type { BlockMap } from "./block-map.js";
import { type InodeData, type Sink, STREAM_BYTES } from "./data.js";
import type { InodeTable } from "./table.js";

const READ_AHEAD = { name: "read-ahead" };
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
  private readonly waitsBeforeReadAhead: number;

  constructor(
    private readonly disk: Disk,
    private readonly cache: Cache,
    private readonly inodes: InodeTable,
    private readonly map: BlockMap,
    private readonly data: InodeData,
  ) {
    this.waitsBeforeReadAhead = profileOf(disk.superblock).waitsBeforeReadAhead;
    this.widest = Math.min(MAX_WINDOW_BYTES / disk.shape.blockSize, cache.capacity >> 2);
  }

  /** `InodeData.read`, for a caller that holds the inode's lock. */
  *read(inode: Inode, position: number, length: number, sink: Sink): Thread<void> {
    const { shape, scheduler } = this.disk;
    const stream = this.streamOf(inode, position, position + length);
    const isScan =
      stream !== undefined &&
      shape.blocksFor(inode.size) > this.cache.capacity &&
      (length >= STREAM_BYTES || shape.blocksFor(position - stream.began) >= this.widest);
    const { sleeps } = scheduler.current;
    yield* this.data.read(inode, position, length, sink, isScan);
    if (!stream) return;
    if (scheduler.current.sleeps > sleeps) stream.waits++;
    if (stream.waits >= this.waitsBeforeReadAhead) this.keepAhead(inode.number, stream);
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
    const { shape } = this.disk;
    const window = Math.min(this.widest, 2 * shape.blocksFor(stream.next - stream.began));
    const needed = shape.blocksFor(stream.next);
    const from = Math.max(stream.fetched, needed);
    if (from - needed > window / 2) return;
    stream.fetched = needed + window;
    this.inodes.retain(number);
    this.disk.startInBackground(READ_AHEAD, this.fetch(number, from, needed + window));
  }

  private *fetch(number: number, from: number, to: number): Thread<void> {
    const { shape } = this.disk;
    let inode: Inode | undefined;
    try {
      inode = yield* this.inodes.lockShared(number);
      const end = isInline(inode) ? 0 : Math.min(to, shape.blocksFor(inode.size));
      for (let index = from; index < end; ) {
        const { kind, start, count } = yield* this.map.find(inode, index, end - index);
        if (kind === "data") this.cache.prefetch(start, count, number);
        index += count;
      }
    } catch (error) {
      // The read that needs the block meets the failure again, and reports it.
      if (!(error instanceof FsError)) throw error;
    } finally {
      if (inode) this.inodes.unlockShared(inode);
      this.inodes.release(number);
    }
  }
}
