/**
 * An image file or a block device, held under its lock.
 *
 * A trip through the thread pool costs ten times a call that the host answers from memory. So
 * writes, which the host buffers, and reads that it has cached are made in place. Whatever must
 * wait for the disk goes to the pool, in such a way that a synchronous caller can do it over.
 */
import fs from "node:fs";
import { type Device, isZero } from "../device/device.js";
import {
  dataRanges,
  punchHole,
  readIfCached,
  replaceDescriptor,
  sizeBySeeking,
  startWriteback,
} from "../os/descriptors.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { type Mark, setMark } from "../os/locks.js";
import { awaiting, Io, type Thread } from "../threads/thread.js";
import { lockImage, tryLockImage, WINDOWS_EXCLUSIVE } from "./image-lock.js";

const SHORT_TRANSFER = 64 * 1024;
/** After this many bytes the host is asked to start on them, so that a flush has less to do. */
const WRITEBACK_BYTES = 4 * 1024 * 1024;

export interface FileOptions {
  readOnly?: boolean;
  create?: boolean;
  /** Where in the file the volume starts, in bytes. */
  offset?: number;
  /**
   * "in order" does all in place, so that a volume behaves the same on every run, as reproducible
   * images need. "overlapped" sends long writes to the pool too, and allows no synchronous caller.
   */
  transfers?: "in order" | "overlapped";
}

function openFile(path: string, { readOnly, create }: FileOptions, name = path): number {
  const { O_RDONLY, O_RDWR, O_CREAT } = fs.constants;
  const access = readOnly ? O_RDONLY : O_RDWR | WINDOWS_EXCLUSIVE | (create ? O_CREAT : 0);
  const stats = fs.existsSync(path) ? fs.statSync(path) : undefined;
  if (stats && !stats.isFile() && !stats.isBlockDevice()) {
    const kind = stats.isDirectory() ? "a directory" : "a special file";
    throw new FsError("EINVAL", `${path} is ${kind}; name an image file or a block device`);
  }
  try {
    return fs.openSync(path, access, 0o666);
  } catch (error) {
    const code = errnoOf(error) ?? "EIO";
    let remedy = readOnly ? "check its permissions" : "check its permissions, or open it read-only";
    if (create) remedy = "check that its directory exists and that you may write there";
    else if (code === "ENOENT") remedy = "check the path, or create it with `pintosfs mkfs`";
    throw new FsError(code, `cannot open ${name}: ${reasonOf(error)}; ${remedy}`);
  }
}

/**
 * Opening a block device with O_EXCL fails if the kernel has it mounted, and keeps it from that.
 */
function claimBlockDevice(path: string): number {
  try {
    return fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_EXCL);
  } catch (error) {
    if (errnoOf(error) !== "EBUSY") throw error;
    throw new FsError("EBUSY", `${path} is in use by the system; unmount it first`);
  }
}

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
  readonly offset: number;
  size: number;
  private claim: number | undefined;
  private unstartedBytes = 0;
  /** Calls in the pool, which may outlast the thread that began them. They need the descriptor. */
  private readonly inPool = new Set<Promise<unknown>>();
  private isWritingBack = false;
  private flushFailure: Error | undefined;

  private constructor(
    readonly name: string,
    readonly fd: number,
    private readonly options: FileOptions,
  ) {
    const stats = fs.fstatSync(fd);
    this.isBlockDevice = stats.isBlockDevice();
    this.offset = options.offset ?? 0;
    this.size = this.measure();
  }

  static async open(path: string, options: FileOptions = {}): Promise<FileDevice> {
    const { readOnly, offset = 0 } = options;
    const fd = openFile(path, options);
    try {
      await lockImage(fd, path, readOnly ? "shared" : "exclusive", offset);
      const device = new FileDevice(path, fd, { ...options });
      if (device.isBlockDevice && !readOnly) device.claim = claimBlockDevice(path);
      return device;
    } catch (error) {
      fs.closeSync(fd);
      throw error;
    }
  }

  /** The bytes that the host has, from the offset on. */
  measure(): number {
    const whole = this.isBlockDevice ? sizeBySeeking(this.fd) : fs.fstatSync(this.fd).size;
    return Math.max(0, whole - this.offset);
  }

  /** The same file from its first byte, for reading what lies around the volume. Never close it. */
  whole(): FileDevice {
    return new FileDevice(this.name, this.fd, { transfers: "in order" });
  }

  /** Whether a range of bytes holds nothing but zeros. */
  isBlank(from: number, to: number): boolean {
    const chunk = Buffer.allocUnsafe(SHORT_TRANSFER);
    const end = this.offset + Math.min(to, this.size);
    for (const [start, stop] of dataRanges(this.fd, end, this.offset + from)) {
      for (let at = start; at < stop; at += chunk.length) {
        const count = fs.readSync(this.fd, chunk, 0, Math.min(chunk.length, stop - at), at);
        if (!isZero(chunk.subarray(0, count))) return false;
      }
    }
    return true;
  }

  /** Turns a reader into the writer, under the same descriptor. */
  makeWritable(): void {
    if (!this.options.readOnly) return;
    const fd = openFile(`/proc/self/fd/${this.fd}`, {}, this.name);
    replaceDescriptor(this.fd, fd);
    fs.closeSync(fd);
    const isAlone = tryLockImage(this.fd, "exclusive", this.offset);
    if (!isAlone) tryLockImage(this.fd, "shared", this.offset);
    this.mark("serving");
    if (!isAlone)
      throw new FsError("EBUSY", `${this.name} is being read by another program; stop it`);
    this.options.readOnly = false;
  }

  /** Tells those who find the image locked whether to wait. */
  mark(mark: Mark): void {
    setMark(this.fd, mark, this.offset);
  }

  /** Lets the kernel claim a block device, as it does to mount it. */
  dropClaim(): void {
    if (this.claim !== undefined) fs.closeSync(this.claim);
    this.claim = undefined;
  }

  /** True of a block device, and of a file that stands for one, as nbdfuse's does. */
  hasFixedSize(): boolean {
    if (this.isBlockDevice) return true;
    try {
      fs.ftruncateSync(this.fd, fs.fstatSync(this.fd).size);
      return false;
    } catch {
      return true;
    }
  }

  /** Changes the length of an image file. */
  resize(size: number): void {
    try {
      fs.ftruncateSync(this.fd, this.offset + size);
    } catch (error) {
      const message = `cannot make ${this.name} ${size} bytes long: ${reasonOf(error)}`;
      throw new FsError(errnoOf(error) ?? "EIO", `${message}; choose a smaller size`);
    }
    this.size = size;
  }

  *read(block: number, buffers: Buffer[]): Thread<void> {
    const blockSize = buffers[0]!.length;
    const position = this.offset + block * blockSize;
    const readNow = () => this.transferNow(fs.readvSync, buffers, position);
    if (this.options.transfers === "in order") return readNow();
    if (readIfCached(this.fd, buffers, position)) return;
    // The pool gets memory of its own, which it may still fill after a synchronous caller has left.
    const bytes = Buffer.allocUnsafe(buffers.length * blockSize);
    let count = 0;
    const start = (finish: () => void) =>
      this.track((done) =>
        fs.read(this.fd, bytes, 0, bytes.length, position, (error, read) => {
          count = error ? 0 : read;
          done();
          finish();
        }),
      );
    yield* new Io("a read", start, () => {}).wait();
    if (count < bytes.length) return readNow();
    for (const [index, buffer] of buffers.entries()) bytes.copy(buffer, 0, index * blockSize);
  }

  *write(block: number, buffers: Buffer[]): Thread<void> {
    const position = this.offset + block * buffers[0]!.length;
    const length = buffers.length * buffers[0]!.length;
    let count = 0;
    if (this.options.transfers === "overlapped" && length > SHORT_TRANSFER) {
      const start = (finish: (error: unknown) => void) =>
        fs.writev(this.fd, buffers, position, (error, written) => {
          count = written;
          finish(error);
        });
      yield* new Io("a write", start).wait();
    }
    this.transferNow(fs.writevSync, count > 0 ? after(buffers, count) : buffers, position + count);
    if (length > SHORT_TRANSFER || this.options.transfers === "in order")
      this.unstartedBytes += length;
    if (this.unstartedBytes < WRITEBACK_BYTES || this.isWritingBack) return;
    this.unstartedBytes = 0;
    // With no turn of the event loop we would never hear of its end, and so never start another.
    this.isWritingBack = this.options.transfers === "overlapped";
    this.track((done) =>
      startWriteback(this.fd).then(() => {
        this.isWritingBack = false;
        done();
      }),
    );
  }

  *flush(): Thread<void> {
    this.unstartedBytes = 0;
    if (this.options.transfers === "in order") return fs.fdatasyncSync(this.fd);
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
    return punchHole(this.fd, this.offset + position, length);
  }

  *close(): Thread<void> {
    if (this.inPool.size > 0) yield* awaiting(Promise.all(this.inPool));
    this.dropClaim();
    fs.closeSync(this.fd);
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
