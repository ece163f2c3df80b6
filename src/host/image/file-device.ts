/**
 * A range of an open image file or block device, from which no write can stray.
 *
 * A trip through the thread pool costs ten times a call that the host answers from memory. So
 * writes, which the host buffers, and reads that it has cached are made in place. Whatever must
 * wait for the disk goes to the pool, in such a way that a synchronous caller can do it over.
 */

import { type Device, piecesOf } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { awaiting, Io, type Thread } from "../../threads/thread.js";
import { monotonicNow } from "../../threads/timers.js";
import { fs } from "../fs.js";
import { system } from "../platform.js";
import { Stalls } from "./stalls.js";

const SHORT_TRANSFER = 64 * 1024;
/** After this many bytes the host is asked to start on them, so that a flush has less to do. */
const WRITEBACK_BYTES = 4 * 1024 * 1024;

/**
 * "in order" does all in place, so that a volume behaves the same on every run, as reproducible
 * images need. "overlapped" sends long writes to the pool too, and allows no synchronous caller.
 */
export type Transfers = "in order" | "overlapped" | undefined;

/** What is left of a transfer after its first `count` bytes. */
function after(buffers: Buffer[], count: number): Buffer[] {
  let index = 0;
  let left = count;
  while (index < buffers.length && left >= buffers[index]!.length) left -= buffers[index++]!.length;
  const rest = buffers.slice(index);
  if (left > 0) rest[0] = rest[0]!.subarray(left);
  return rest;
}

export class FileDevice implements Device {
  readonly isBlockDevice: boolean;
  /** Only the gate changes it. */
  size: number;
  private unstartedBytes = 0;
  /** Calls in the pool, which may outlast the thread that began them. They need the descriptor. */
  private readonly inPool = new Set<Promise<unknown>>();
  private isWritingBack = false;
  private readonly stalls = new Stalls();
  private flushFailure: Error | undefined;

  constructor(
    readonly name: string,
    readonly fd: number,
    /** Where in the file the range starts, in bytes. */
    readonly offset: number,
    protected readonly transfers: Transfers,
  ) {
    this.isBlockDevice = fs.fstatSync(fd).isBlockDevice();
    this.size = this.measure();
  }

  /** The bytes that the host has, from the offset on. */
  measure(): number {
    const whole = this.isBlockDevice ? system.disks!.sizeOf(this.fd) : fs.fstatSync(this.fd).size;
    return Math.max(0, whole - this.offset);
  }

  /** The same file from another byte on, for reading what lies around a volume. */
  from(offset: number): FileDevice {
    return new FileDevice(this.name, this.fd, offset, this.transfers);
  }

  *read(block: number, buffers: Buffer[]): Thread<void> {
    const blockSize = buffers[0]!.length;
    const position = this.offset + block * blockSize;
    if (this.transfers === "in order") return this.transferNow(fs.readvSync, buffers, position);
    if (system.readIfCached(this.fd, piecesOf(buffers), position)) return;
    const allocate = () => Buffer.allocUnsafe(buffers.length * blockSize);
    const bytes = yield* this.readInPool(this.fd, allocate, position);
    if (bytes.length < buffers.length * blockSize)
      return this.transferNow(fs.readvSync, buffers, position);
    for (const [index, buffer] of buffers.entries()) bytes.copy(buffer, 0, index * blockSize);
  }

  /**
   * Each attempt gets memory of its own: the pool may still fill its own after a caller has left.
   */
  protected *readInPool(fd: number, allocate: () => Buffer, position: number): Thread<Buffer> {
    let result: Buffer | undefined;
    const readNow = () => {
      const bytes = allocate();
      result = bytes.subarray(0, fs.readSync(fd, bytes, 0, bytes.length, position));
    };
    const start = (finish: (error: unknown) => void) => {
      const bytes = allocate();
      this.track((done) =>
        fs.read(fd, bytes, 0, bytes.length, position, (error, count) => {
          result ??= bytes.subarray(0, count);
          done();
          finish(error);
        }),
      );
    };
    if (this.transfers === "in order") readNow();
    else yield* new Io("a read", start, readNow).wait();
    return result!;
  }

  *write(block: number, buffers: Buffer[]): Thread<void> {
    const position = this.placeOf(block, buffers);
    const length = buffers.length * buffers[0]!.length;
    const isOverlapped = this.transfers === "overlapped";
    const began = isOverlapped ? monotonicNow() : 0;
    if (isOverlapped && (length > SHORT_TRANSFER || this.stalls.areLikelyAt(began)))
      yield* this.writeInPool(piecesOf(buffers), position);
    else this.transferNow(fs.writevSync, piecesOf(buffers), position);
    if (isOverlapped && length <= SHORT_TRANSFER) this.stalls.noteWrite(began, monotonicNow());
    if (length > SHORT_TRANSFER || this.transfers === "in order") this.unstartedBytes += length;
    if (this.unstartedBytes < WRITEBACK_BYTES || this.isWritingBack) return;
    this.unstartedBytes = 0;
    // With no turn of the event loop we would never hear of its end, and so never start another.
    this.isWritingBack = isOverlapped;
    this.track((done) =>
      system.startWriteback(this.fd).then(() => {
        this.isWritingBack = false;
        done();
      }),
    );
  }

  /**
   * Writes, unless its turn comes only after a time of the wall clock. Here none waits its turn.
   */
  *writeBy(_deadline: number, block: number, buffers: Buffer[], _isUrgent?: true): Thread<boolean> {
    yield* this.write(block, buffers);
    return true;
  }

  private *writeInPool(buffers: Buffer[], position: number): Thread<void> {
    let count = 0;
    const start = (finish: (error: unknown) => void) =>
      fs.writev(this.fd, buffers, position, (error, written) => {
        count = written;
        finish(error);
      });
    yield* new Io("a write", start).wait();
    this.transferNow(fs.writevSync, after(buffers, count), position + count);
  }

  /** Where in the file a write goes. */
  protected placeOf(block: number, buffers: Buffer[]): number {
    const blockSize = buffers[0]!.length;
    if (block >= 0 && (block + buffers.length) * blockSize <= this.size)
      return this.offset + block * blockSize;
    throw new FsError("EIO", `block ${block} lies outside the space that ${this.name} has`);
  }

  *flush(): Thread<void> {
    this.unstartedBytes = 0;
    if (this.transfers === "in order") return fs.fdatasyncSync(this.fd);
    const start = (finish: (error: unknown) => void) =>
      this.track((done) =>
        fs.fdatasync(this.fd, (error) => {
          // The host reports a failure once, and this may be the call that nobody waits for any
          // more.
          this.flushFailure ??= error ?? undefined;
          done();
          finish(error);
        }),
      );
    yield* new Io("a flush", start, () => fs.fdatasyncSync(this.fd)).wait();
    if (this.flushFailure) throw this.flushFailure;
  }

  *discard(position: number, length: number): Thread<boolean> {
    if (position + length > this.size) return false;
    if (this.transfers !== "overlapped")
      return system.punchHole(this.fd, this.offset + position, length);
    return yield* awaiting(system.punchHoleLater(this.fd, this.offset + position, length));
  }

  /** It leaves the descriptor to whoever opened it. */
  *close(): Thread<void> {
    if (this.inPool.size > 0) yield* awaiting(Promise.all(this.inPool));
  }

  private track(call: (done: () => void) => void): void {
    const ended: Promise<unknown> = new Promise<void>(call).then(() => this.inPool.delete(ended));
    this.inPool.add(ended);
  }

  private transferNow(move: typeof fs.readvSync, buffers: Buffer[], start: number): void {
    for (let rest = buffers, position = start; rest.length > 0; ) {
      const count = move(this.fd, rest, position);
      if (count === 0) throw new FsError("EIO", `${this.name} ends at byte ${position}`);
      position += count;
      rest = after(rest, count);
    }
  }
}
