/**
 * Files on their way from one thread to another, in a ring of memory that both share. One side only
 * puts, and the other only takes. Waking the other for each file would cost more than the file.
 */
import { i32, struct, time, u32, u64 } from "../../../encoding/struct.js";
import type { Metadata } from "../tree.js";

/** A power of two. */
const RING_BYTES = 2 * 1024 * 1024;
export const LONGEST_BODY = RING_BYTES / 8;
const PAUSE_MS = 1;
/** The shared counters. The first two count the bytes that have been put and taken. */
const [PUT, TAKEN, CLOSED, PROGRESS, COUNTERS] = [0, 1, 2, 3, 4];

/** The path, the identity and the body follow. A length of 0 leads back to the ring's start. */
const Head = struct({
  length: u32,
  number: u32,
  isPlain: u32,
  mode: u32,
  uid: u32,
  gid: u32,
  size: u64,
  rdev: u32,
  links: u32,
  atime: time,
  mtime: time,
  pathLength: u32,
  identityLength: u32,
  bodyLength: i32,
});

export interface Parcel {
  /** The file's place in the order of the copy, from 1 on. */
  number: number;
  /** Whether it needs no more calls: for its attributes if it is read, or its owner if written. */
  isPlain: boolean;
  path: Buffer;
  metadata: Metadata;
  body: Buffer | undefined;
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

  /** The number of the first file that nobody has dealt with, or 0 before the work begins. */
  get progress(): number {
    return Atomics.load(this.counters, PROGRESS);
  }

  set progress(value: number) {
    Atomics.store(this.counters, PROGRESS, value);
  }

  /** Moves the progress past a file, unless the other side has done so. */
  claim(number: number): boolean {
    return Atomics.compareExchange(this.counters, PROGRESS, number, number + 1) === number;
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
  tryPut({ number, isPlain, path, metadata, body }: Parcel, spare = 0): boolean {
    const { bytes, counters } = this;
    const { mode, uid, gid, size, rdev, links, atime, mtime, identity } = metadata;
    const bodyAt = Head.size + path.length + identity.length;
    const length = (bodyAt + (body?.length ?? 0) + 3) & ~3;
    const put = Atomics.load(counters, PUT);
    const end = put & (RING_BYTES - 1);
    const skipped = end + length > RING_BYTES ? RING_BYTES - end : 0;
    const used = (put - Atomics.load(counters, TAKEN)) | 0;
    if (used + skipped + length + spare > RING_BYTES) return false;
    const at = skipped ? 0 : end;
    if (skipped) u32.write(bytes, end, 0);
    Head.write(bytes, at, {
      length,
      number,
      isPlain: Number(isPlain),
      mode,
      uid,
      gid,
      size,
      rdev,
      links,
      atime,
      mtime,
      pathLength: path.length,
      identityLength: identity.length,
      bodyLength: body?.length ?? -1,
    });
    bytes.set(path, at + Head.size);
    if (identity) bytes.write(identity, at + Head.size + path.length, "latin1");
    if (body) bytes.set(body, at + bodyAt);
    Atomics.add(counters, PUT, skipped + length);
    return true;
  }

  /** The oldest parcel. Its bytes are good until `drop`. */
  peek(): Parcel | undefined {
    if (this.isEmpty) return undefined;
    const { bytes } = this;
    if (u32.read(bytes, this.oldest) === 0)
      Atomics.add(this.counters, TAKEN, RING_BYTES - this.oldest);
    const head = Head.read(bytes, this.oldest);
    const { number, mode, uid, gid, size, rdev, links, atime, mtime, bodyLength } = head;
    const pathAt = this.oldest + Head.size;
    const identityAt = pathAt + head.pathLength;
    const bodyAt = identityAt + head.identityLength;
    const identity = bytes.toString("latin1", identityAt, bodyAt);
    return {
      number,
      isPlain: head.isPlain !== 0,
      path: bytes.subarray(pathAt, identityAt),
      metadata: { mode, uid, gid, size, rdev, links, atime, mtime, identity },
      body: bodyLength < 0 ? undefined : bytes.subarray(bodyAt, bodyAt + bodyLength),
    };
  }

  drop(): void {
    Atomics.add(this.counters, TAKEN, u32.read(this.bytes, this.oldest));
  }

  private get oldest(): number {
    return Atomics.load(this.counters, TAKEN) & (RING_BYTES - 1);
  }
}
