/**
 * Files on their way from one thread to another, in a ring of memory that both share. One side only
 * puts, and the other only takes. Waking the other for each file would cost more than the file.
 */
import { i32, struct, time, u32 } from "../../../encoding/struct.js";
import type { Stamp } from "../tree.js";

/** A power of two. */
const RING_BYTES = 2 * 1024 * 1024;
const PAUSE_MS = 1;
/** The shared counters. The first two count the bytes that have been put and taken. */
const [PUT, TAKEN, CLOSED, NEXT, COUNTERS] = [0, 1, 2, 3, 4];

/** The path and the contents follow. A length of 0 leads back to the ring's start. */
const Head = struct({
  length: u32,
  isInborn: u32,
  metadata: struct({ mode: u32, uid: u32, gid: u32, atime: time, mtime: time }),
  pathLength: u32,
  size: i32,
});

/** A short file to be made, or else a directory that is to get its metadata. */
export interface Parcel {
  /** Whether the file gets its mode and its owner by being made. */
  isInborn: boolean;
  path: Buffer;
  metadata: Stamp;
  contents: Buffer | undefined;
}

export class Ring {
  private readonly bytes: Buffer;
  private readonly counters: Int32Array;

  constructor(readonly memory = new SharedArrayBuffer(RING_BYTES + COUNTERS * i32.size)) {
    this.bytes = Buffer.from(memory, 0, RING_BYTES);
    this.counters = new Int32Array(memory, RING_BYTES);
  }

  get isEmpty(): boolean {
    return Atomics.load(this.counters, PUT) === Atomics.load(this.counters, TAKEN);
  }

  get isClosed(): boolean {
    return Atomics.load(this.counters, CLOSED) !== 0;
  }

  /** The number of the oldest parcel, from 1 on. It is 0 until the side that takes has begun. */
  get next(): number {
    return Atomics.load(this.counters, NEXT);
  }

  open(): void {
    Atomics.store(this.counters, NEXT, 1);
  }

  close(): void {
    Atomics.store(this.counters, CLOSED, 1);
  }

  /** Wakes the other thread, and blocks this one for a moment, or until the other pauses too. */
  pause(): void {
    Atomics.notify(this.counters, CLOSED);
    Atomics.wait(this.counters, CLOSED, 0, PAUSE_MS);
  }

  /** Returns false if there is no room, or if fewer than `spare` bytes would be left. */
  tryPut({ isInborn, path, metadata, contents }: Parcel, spare = 0): boolean {
    const { bytes, counters } = this;
    const contentsAt = Head.size + path.length;
    const length = (contentsAt + (contents?.length ?? 0) + 3) & ~3;
    const put = Atomics.load(counters, PUT);
    const end = put & (RING_BYTES - 1);
    const skipped = end + length > RING_BYTES ? RING_BYTES - end : 0;
    const used = (put - Atomics.load(counters, TAKEN)) | 0;
    if (used + skipped + length + spare > RING_BYTES) return false;
    const at = skipped ? 0 : end;
    if (skipped) u32.write(bytes, end, 0);
    const [pathLength, size] = [path.length, contents?.length ?? -1];
    Head.write(bytes, at, { length, isInborn: Number(isInborn), metadata, pathLength, size });
    bytes.set(path, at + Head.size);
    if (contents) bytes.set(contents, at + contentsAt);
    Atomics.add(counters, PUT, skipped + length);
    return true;
  }

  /** The oldest parcel. Its bytes are good until `drop`. */
  peek(): Parcel | undefined {
    if (this.isEmpty) return undefined;
    const { bytes } = this;
    if (u32.read(bytes, this.oldest) === 0)
      Atomics.add(this.counters, TAKEN, RING_BYTES - this.oldest);
    const { isInborn, metadata, pathLength, size } = Head.read(bytes, this.oldest);
    const contentsAt = this.oldest + Head.size + pathLength;
    return {
      isInborn: isInborn !== 0,
      path: bytes.subarray(contentsAt - pathLength, contentsAt),
      metadata,
      contents: size < 0 ? undefined : bytes.subarray(contentsAt, contentsAt + size),
    };
  }

  drop(): void {
    Atomics.add(this.counters, NEXT, 1);
    Atomics.add(this.counters, TAKEN, u32.read(this.bytes, this.oldest));
  }

  private get oldest(): number {
    return Atomics.load(this.counters, TAKEN) & (RING_BYTES - 1);
  }
}
