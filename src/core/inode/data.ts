/**
 * The bytes of an inode, inline or in blocks: Pintos's `inode_read_at` and `inode_write_at`.
 *
 * Stored bytes past the end of a file are always zero, so growing needs no work. The caller holds
 * the inode's lock, and a transaction for any change.
 */

import type { Cache } from "../../cache/cache.js";
import { isZero } from "../../device/device.js";
import { damaged } from "../../device/errors.js";
import { u32 } from "../../encoding/struct.js";
import { FLAG, type Inode, isDirectory, isInline } from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import type { Disk } from "../disk.js";
import type { Run } from "../free-map.js";
import type { BlockMap, Extent } from "./block-map.js";

/** A transfer of this many bytes is part of a stream. A write is written behind at once. */
export const STREAM_BYTES = 128 * 1024;
/** Past an offset of this share of the cache's size, a stream only passes through the cache. */
const STREAM_SHARE = 1 / 8;

/**
 * Takes what is read, in order. The pieces may be the cache's own buffers, so it must not keep or
 * change them. Unless the read fails, one call is the last.
 */
export type Sink = (pieces: Buffer[], isLast: boolean) => void;

/** A sink that fills a buffer. */
export class BufferSink {
  length = 0;

  constructor(readonly target: Buffer) {}

  readonly take = (pieces: Buffer[]): void => {
    for (const piece of pieces) {
      this.target.set(piece, this.length);
      this.length += piece.length;
    }
  };
}

export class InodeData {
  private readonly zeros: Buffer;

  constructor(
    private readonly disk: Disk,
    private readonly cache: Cache,
    private readonly map: BlockMap,
  ) {
    this.zeros = Buffer.alloc(disk.shape.blockSize);
  }

  /** Reads up to `length` bytes: fewer only at the end of the file. A scan leaves none cached. */
  *read(inode: Inode, position: number, length: number, sink: Sink, isScan = false): Thread<void> {
    const { shape } = this.disk;
    const { blockSize, bodyAt } = shape;
    const end = Math.min(position + length, inode.size);
    let at = position;
    if (end <= at) sink([], true);
    else if (isInline(inode) && at < shape.bodySize) {
      const data = yield* this.cache.read(inode.number, "inode", inode.number);
      const piece = data.subarray(bodyAt + at, bodyAt + end);
      at += piece.length;
      sink([piece], at === end);
    }
    while (at < end) {
      const { kind, start, count } = yield* this.extentAt(
        inode,
        at,
        end - at,
        this.cache.longestRun,
      );
      const pieces: Buffer[] =
        kind === "data"
          ? yield* this.cache.readRun(start, count, inode.number, isScan && end % blockSize === 0)
          : Array(count).fill(this.zeros);
      const skip = at % blockSize;
      const excess = at - skip + pieces.length * pieces[0]!.length - end;
      if (excess > 0) pieces.push(pieces.pop()!.subarray(0, -excess));
      if (skip > 0) pieces[0] = pieces[0]!.subarray(skip);
      at = end + Math.min(0, excess);
      sink(pieces, at === end);
    }
  }

  /** The cache's own bytes of contents that are all in the inode. */
  tryInline(inode: Inode): Uint8Array | undefined {
    const { bodyAt, bodySize } = this.disk.shape;
    const { number, size } = inode;
    if (!isInline(inode) || size > bodySize) return undefined;
    return this.cache.tryGet(number, "read", "inode", number)?.subarray(bodyAt, bodyAt + size);
  }

  /** The target of a symbolic link. */
  *readTarget(inode: Inode): Thread<Buffer> {
    const target = Buffer.alloc(inode.size);
    yield* this.read(inode, 0, inode.size, new BufferSink(target).take);
    if (target.includes(0)) throw damaged(`link ${inode.number} has an impossible target`);
    return target;
  }

  /** Writes what fits in one extent of at most `limit` blocks, and returns its length in bytes. */
  *write(inode: Inode, position: number, source: Buffer, limit: number): Thread<number> {
    const { shape } = this.disk;
    if (inode.blocks === 0 && position + source.length <= shape.bodySize) {
      const { number } = inode;
      const data =
        this.cache.tryGet(number, "update", "inode", number) ??
        (yield* this.cache.update(number, "inode", number));
      data.set(source, shape.bodyAt + position);
      inode.flags |= FLAG.inline;
      inode.size = Math.max(inode.size, position + source.length);
      return source.length;
    }
    if (isInline(inode)) yield* this.moveOutOfInode(inode);
    const index = Math.floor(position / shape.blockSize);
    const extent = yield* this.extentAt(inode, position, source.length, limit);
    if (extent.kind === "data") return yield* this.fill(inode, position, source, extent, "old");
    if (extent.kind === "unwritten") {
      yield* this.map.markWritten(inode, index, extent);
      return yield* this.fill(inode, position, source, extent, "new");
    }
    const run = yield* this.map.allocate(inode, index, extent.count, "data");
    const passed = this.writePast(inode, position, source, run);
    if (passed === 0) return yield* this.fill(inode, position, source, run, "new");
    const rest = { start: run.start + passed, count: run.count - passed };
    const done = passed * shape.blockSize;
    return done + (yield* this.fill(inode, position + done, source.subarray(done), rest, "new"));
  }

  /** Sends the whole blocks of a stream's new run past the cache if it can. Returns how many. */
  private writePast(inode: Inode, position: number, source: Buffer, run: Run): number {
    const { blockSize } = this.disk.shape;
    if (position % blockSize !== 0 || !this.isFarIntoStream(position)) return 0;
    const count = Math.min(run.count, Math.floor(source.length / blockSize));
    if (!this.cache.tryWritePast(run.start, source.subarray(0, count * blockSize))) return 0;
    inode.size = Math.max(inode.size, position + count * blockSize);
    return count;
  }

  private isFarIntoStream(position: number): boolean {
    return position >= this.cache.capacity * this.disk.shape.blockSize * STREAM_SHARE;
  }

  /** Copies into a run of blocks. What it leaves of a new block is zeroed. */
  private *fill(inode: Inode, position: number, source: Buffer, run: Run, age: "old" | "new") {
    const { shape } = this.disk;
    const { blockSize } = shape;
    const { buffer, byteOffset, length } = source;
    let done = 0;
    for (let block = run.start; block < run.start + run.count; block++) {
      const skip = (position + done) % blockSize;
      const size = Math.min(blockSize - skip, length - done);
      const keepsBytes = size < blockSize && age === "old";
      const data = keepsBytes
        ? yield* this.cache.update(block, "data", inode.number)
        : yield* this.cache.overwrite(block, "data", inode.number);
      if (size < blockSize && age === "new") data.fill(0);
      data.set(size === length ? source : new Uint8Array(buffer, byteOffset + done, size), skip);
      done += size;
      inode.size = Math.max(inode.size, position + done);
    }
    if (done < STREAM_BYTES) return done;
    const wholeBlocks = run.count - Math.sign((position + done) % blockSize);
    this.cache.writeBehind(run.start, wholeBlocks, this.isFarIntoStream(position));
    return done;
  }

  /** Zeroes what is stored of [from, to), which lies in one block. It allocates nothing. */
  *zeroWithinBlock(inode: Inode, from: number, to: number): Thread<void> {
    const { shape } = this.disk;
    if (from >= to) return;
    if (isInline(inode)) {
      const body = (yield* this.cache.update(inode.number, "inode", inode.number)).subarray(
        shape.bodyAt,
      );
      body.fill(0, Math.min(from, body.length), Math.min(to, body.length));
      if (isZero(body)) inode.flags &= ~FLAG.inline;
      return;
    }
    const { kind, start } = yield* this.extentAt(inode, from, 1, 1);
    const skip = from % shape.blockSize;
    if (kind !== "data") return;
    (yield* this.cache.update(start, "data", inode.number)).fill(0, skip, skip + to - from);
  }

  /** Moves inline contents to a block of their own, to make way for pointers. */
  *moveOutOfInode(inode: Inode): Thread<void> {
    const { freeMap, shape } = this.disk;
    const { number } = inode;
    const body = Buffer.from(
      (yield* this.cache.read(number, "inode", number)).subarray(shape.bodyAt),
    );
    const { start } = yield* freeMap.allocate(1, number + 1);
    const role = isDirectory(inode) ? "directory" : "data";
    (yield* this.cache.overwrite(start, role, number)).fill(0).set(body);
    const data = yield* this.cache.update(number, "inode", number);
    u32.write(data.fill(0, shape.bodyAt), shape.bodyAt, start);
    inode.flags &= ~FLAG.inline;
    inode.blocks = 1;
  }

  /** The first offset from `position` on that is in data, or in a hole; the size if none is. */
  *seek(inode: Inode, position: number, wanted: "data" | "hole"): Thread<number> {
    const { shape } = this.disk;
    const end = shape.blocksFor(inode.size);
    // A sound tree has no more extents than this; one that shares its blocks could have billions.
    let budget = (inode.blocks + 1) * shape.pointersPerBlock;
    for (let index = Math.floor(position / shape.blockSize); index < end; budget--) {
      if (budget === 0) throw damaged(`inode ${inode.number} has more pointers than blocks`);
      const { kind, count } = yield* this.storedExtent(inode, index, end - index);
      if ((kind === "data") === (wanted === "data"))
        return Math.max(position, index * shape.blockSize);
      index += count;
    }
    return inode.size;
  }

  /** Where the contents lie from block `index` on. Inline ones count as data at block 0. */
  *storedExtent(inode: Inode, index: number, limit: number): Thread<Extent> {
    if (!isInline(inode)) return yield* this.map.find(inode, index, limit);
    return { kind: index === 0 ? "data" : "hole", start: 0, count: index === 0 ? 1 : limit };
  }

  /** An inline file that was made longer has nothing but a hole after its body. */
  private *extentAt(inode: Inode, position: number, length: number, limit: number): Thread<Extent> {
    const { shape } = this.disk;
    const index = Math.floor(position / shape.blockSize);
    const count = Math.min(limit, shape.blocksFor(position + length) - index);
    if (isInline(inode)) return { kind: "hole", start: 0, count };
    return yield* this.map.find(inode, index, count);
  }
}
