/**
 * The bytes of a file or symbolic link, inline in the inode or in blocks.
 *
 * Stored bytes past the end of a file are always zero, so growing needs no work. The caller holds
 * the inode's lock, and a transaction for any change.
 */
import { after, repeat, type Soon } from "../cache/soon.js";
import { isZero } from "../device/device.js";
import { FLAG, type Inode, isInline } from "../format/inode.js";
import { u32 } from "../format/struct.js";
import { damaged } from "../os/errors.js";
import type { BlockMap, Extent } from "./block-map.js";
import type { Run } from "./free-map.js";
import type { Store } from "./store.js";

/** A run of this many bytes is part of a stream, and is written behind at once. */
const STREAM_BYTES = 128 * 1024;
/** Past an offset of this share of the cache's size, a stream only passes through the cache. */
const STREAM_SHARE = 1 / 8;

/**
 * Takes what is read, in order. The pieces may be the cache's own buffers, so it must not keep or
 * change them. Unless the read fails, one call is the last.
 */
export type Sink = (pieces: Buffer[], isLast: boolean) => void;

/** A sink that fills a buffer. */
export class Filler {
  length = 0;

  constructor(readonly target: Buffer) {}

  readonly take = (pieces: Buffer[]): void => {
    for (const piece of pieces) {
      this.target.set(piece, this.length);
      this.length += piece.length;
    }
  };
}

export class Contents {
  private readonly zeros: Buffer;

  constructor(
    private readonly store: Store,
    private readonly map: BlockMap,
  ) {
    this.zeros = Buffer.alloc(store.shape.blockSize);
  }

  /** Reads up to `length` bytes: fewer only at the end of the file. A scan leaves none cached. */
  read(inode: Inode, position: number, length: number, sink: Sink, isScan = false): Soon<void> {
    const { cache, shape } = this.store;
    const { blockSize } = shape;
    const end = Math.min(position + length, inode.size);
    if (end <= position) return sink([], true);
    let at = position;
    /** Passes on the part that is wanted of whole blocks. */
    const trim = (blocks: Buffer[]): void => {
      const skip = at % blockSize;
      const excess = at - skip + blocks.length * blockSize - end;
      at = excess >= 0 ? end : end + excess;
      if (excess > 0) blocks.push(blocks.pop()!.subarray(0, blockSize - excess));
      if (skip > 0) blocks[0] = blocks[0]!.subarray(skip);
      sink(blocks, at === end);
    };
    return repeat(() => {
      const reading =
        isInline(inode) && at < shape.bodySize
          ? cache.read(inode.number, (data) => {
              const piece = data.subarray(shape.bodyAt + at, shape.bodyAt + end);
              at += piece.length;
              sink([piece], at === end);
            })
          : after(this.extentAt(inode, at, end - at, cache.longestRun), ({ kind, start, count }) =>
              kind === "data"
                ? cache.readRun(start, count, trim, isScan && end % blockSize === 0)
                : trim(Array(count).fill(this.zeros)),
            );
      return after(reading, () => at < end);
    });
  }

  /** The target of a symbolic link. */
  async readTarget(inode: Inode): Promise<Buffer> {
    const target = Buffer.alloc(inode.size);
    await this.read(inode, 0, inode.size, new Filler(target).take);
    if (target.includes(0)) throw damaged(`link ${inode.number} has an impossible target`);
    return target;
  }

  /** Writes what fits in one extent of at most `limit` blocks, and returns its length in bytes. */
  write(inode: Inode, position: number, source: Buffer, limit: number): Soon<number> {
    const { cache, shape } = this.store;
    const fitsInline = inode.blocks === 0 && position + source.length <= shape.bodySize;
    if (!fitsInline) return this.writeExtent(inode, position, source, limit);
    return cache.update(inode.number, (data) => {
      data.set(source, shape.bodyAt + position);
      inode.flags |= FLAG.inline;
      inode.size = Math.max(inode.size, position + source.length);
      return source.length;
    });
  }

  private writeExtent(inode: Inode, position: number, source: Buffer, limit: number): Soon<number> {
    if (isInline(inode)) {
      const moving = this.moveOutOfInode(inode);
      return moving.then(() => this.writeExtent(inode, position, source, limit));
    }
    const index = Math.floor(position / this.store.shape.blockSize);
    return after(this.extentAt(inode, position, source.length, limit), (extent) => {
      if (extent.kind === "data") return this.fill(inode, position, source, extent, "old");
      const taking =
        extent.kind === "hole"
          ? this.map.allocate(inode, index, extent.count, "data")
          : this.map.markWritten(inode, index, extent).then(() => extent);
      return taking.then((run) => this.fill(inode, position, source, run, "new"));
    });
  }

  /** Copies into a run of blocks. What it leaves of a new block is zeroed. */
  private fill(inode: Inode, position: number, source: Buffer, run: Run, age: "old" | "new") {
    const { cache, shape } = this.store;
    const { blockSize } = shape;
    const end = run.start + run.count;
    let block = run.start;
    let done = 0;
    const filling = repeat(() => {
      const skip = (position + done) % blockSize;
      const size = Math.min(blockSize - skip, source.length - done);
      const put = (data: Buffer): boolean => {
        if (size < blockSize && age === "new") data.fill(0);
        data.set(new Uint8Array(source.buffer, source.byteOffset + done, size), skip);
        done += size;
        inode.size = Math.max(inode.size, position + done);
        return ++block < end;
      };
      const keepsBytes = size < blockSize && age === "old";
      return keepsBytes ? cache.update(block, put) : cache.overwrite(block, put);
    });
    return after(filling, () => {
      if (done < STREAM_BYTES) return done;
      const wholeBlocks = run.count - Math.sign((position + done) % blockSize);
      const isPassing = position >= cache.capacity * blockSize * STREAM_SHARE;
      this.store.afterReply(() => cache.writeBehind(run.start, wholeBlocks, isPassing));
      return done;
    });
  }

  /** Zeroes what is stored of [from, to), which lies in one block. It allocates nothing. */
  async zeroWithinBlock(inode: Inode, from: number, to: number): Promise<void> {
    const { cache, shape } = this.store;
    if (from >= to) return;
    if (isInline(inode)) {
      const place = (offset: number) => Math.min(shape.blockSize, shape.bodyAt + offset);
      const isEmpty = await cache.update(inode.number, (data) =>
        isZero(data.fill(0, place(from), place(to)).subarray(shape.bodyAt)),
      );
      if (isEmpty) inode.flags &= ~FLAG.inline;
      return;
    }
    const { kind, start } = await this.extentAt(inode, from, 1, 1);
    const skip = from % shape.blockSize;
    if (kind === "data") await cache.update(start, (data) => data.fill(0, skip, skip + to - from));
  }

  /** Moves inline contents to a block of their own, to make way for pointers. */
  async moveOutOfInode(inode: Inode): Promise<void> {
    if (!isInline(inode)) return;
    const { cache, freeMap, shape } = this.store;
    const body = await cache.read(inode.number, (data) => Buffer.from(data.subarray(shape.bodyAt)));
    const { start } = await freeMap.allocate(1, inode.number + 1);
    await cache.overwrite(start, (data) => data.fill(0).set(body));
    await cache.update(inode.number, (data) =>
      u32.write(data.fill(0, shape.bodyAt), shape.bodyAt, start),
    );
    inode.flags &= ~FLAG.inline;
    inode.blocks = 1;
  }

  /** The first offset from `position` on that is in data, or in a hole; the size if none is. */
  async seek(inode: Inode, position: number, wanted: "data" | "hole"): Promise<number> {
    const { shape } = this.store;
    const end = shape.blocksFor(inode.size);
    // A sound tree has no more extents than this; one that shares its blocks could have billions.
    let budget = (inode.blocks + 1) * shape.pointersPerBlock;
    for (let index = Math.floor(position / shape.blockSize); index < end; budget--) {
      if (budget === 0) throw damaged(`inode ${inode.number} has more pointers than blocks`);
      const { kind, count } = isInline(inode)
        ? { kind: index === 0 ? "data" : "hole", count: index === 0 ? 1 : end - index }
        : await this.map.find(inode, index, end - index);
      if ((kind === "data") === (wanted === "data")) {
        return Math.max(position, index * shape.blockSize);
      }
      index += count;
    }
    return inode.size;
  }

  /** An inline file that was made longer has nothing but a hole after its body. */
  private extentAt(inode: Inode, position: number, length: number, limit: number): Soon<Extent> {
    const { shape } = this.store;
    const index = Math.floor(position / shape.blockSize);
    const count = Math.min(limit, shape.blocksFor(position + length) - index);
    return isInline(inode) ? { kind: "hole", start: 0, count } : this.map.find(inode, index, count);
  }
}
