/**
 * A store that other machines may reach, and that may be slow. Its transfers go past the host's
 * cache: a cached page could be older than another machine's write, and a dirty one could reach
 * the store long after we had lost the right to write.
 *
 * A worker thread makes the writes, one at a time. Unlike a write in Node's pool, one there can be
 * waited for by a synchronous caller, and can look at the clock at the last moment.
 */
import { getSystemErrorName } from "node:util";
import { Worker } from "node:worker_threads";
import { type ErrnoName, FsError } from "../../device/errors.js";
import { awaiting, Io, type Thread } from "../../threads/thread.js";
import { koffi } from "../koffi.js";
import { system } from "../platform.js";
import { FileDevice, type Transfers } from "./file-device.js";

/** No disk asks for more alignment than this, of memory or of places. */
const PAGE = 4096;
const LONGEST_WRITE = 1024 * 1024;
/** Otherwise the status is a negated errno. */
const STATUS = { underWay: 1, written: 2, late: 3 };

/** A disk whose sectors are larger than a write refuses it, so that one goes through the cache. */
const WRITER = `
  const { writeSync, fdatasyncSync } = require("node:fs");
  const { parentPort, workerData } = require("node:worker_threads");
  const { data, status, direct, plain } = workerData;
  function write(fd, { length, position, deadline }) {
    for (let done = 0; done < length; ) {
      if (Date.now() > deadline) return ${STATUS.late};
      done += writeSync(fd, data, done, length - done, position + done);
    }
    if (fd === plain) fdatasyncSync(fd);
    return ${STATUS.written};
  }
  function attempt(fd, order) {
    try {
      return write(fd, order);
    } catch (error) {
      return error.code === "EINVAL" && fd !== plain ? attempt(plain, order) : error.errno;
    }
  }
  parentPort.on("message", (order) => {
    Atomics.store(status, 0, attempt(direct, order));
    Atomics.notify(status, 0);
    parentPort.postMessage(0);
  });`;

interface Write {
  buffers: Buffer[];
  position: number;
  deadline: number;
  status: number;
  finish(): void;
}

function aligned(memory: ArrayBufferLike): Buffer {
  const bytes = Buffer.from(memory);
  const skipped = (PAGE - Number(koffi().address(bytes) % BigInt(PAGE))) % PAGE;
  return bytes.subarray(skipped, skipped + bytes.length - PAGE);
}

export class DirectDevice extends FileDevice {
  private data!: Buffer;
  private readonly status = new Int32Array(new SharedArrayBuffer(4));
  /** The first is under way. */
  private readonly writes: Write[] = [];
  private worker: Worker | undefined;

  /** `direct` was opened with O_DIRECT, or is `fd` where the host has no such thing. */
  constructor(
    name: string,
    fd: number,
    readonly direct: number,
    offset: number,
    transfers: Transfers,
  ) {
    super(name, fd, offset, transfers);
  }

  override from(offset: number): DirectDevice {
    return new DirectDevice(this.name, this.fd, this.direct, offset, this.transfers);
  }

  /** It must be running before the first write, so that starting it does not make that late. */
  async startWriter(): Promise<void> {
    if (this.worker) return;
    this.data = aligned(new SharedArrayBuffer(LONGEST_WRITE + PAGE));
    const { data, status, direct, fd: plain } = this;
    const workerData = { data, status, direct, plain };
    const worker = new Worker(WRITER, { eval: true, workerData, execArgv: [], env: {} });
    await new Promise((ready, fail) => worker.once("online", ready).once("error", fail));
    this.worker = worker.on("message", () => this.collect());
    worker.unref();
  }

  override *read(block: number, buffers: Buffer[]): Thread<void> {
    const blockSize = buffers[0]!.length;
    const position = this.offset + block * blockSize;
    const skipped = position % PAGE;
    const length = skipped + buffers.length * blockSize;
    const allocate = () => aligned(new ArrayBuffer((Math.ceil(length / PAGE) + 1) * PAGE));
    if (this.direct === this.fd) system.dropCachedPages(this.fd);
    const bytes = yield* this.readInPool(this.direct, allocate, position - skipped);
    if (bytes.length < length)
      throw new FsError("EIO", `${this.name} ends at byte ${position - skipped + bytes.length}`);
    for (const [index, into] of buffers.entries()) bytes.copy(into, 0, skipped + index * blockSize);
  }

  override *write(block: number, buffers: Buffer[]): Thread<void> {
    yield* this.writeBy(Number.POSITIVE_INFINITY, block, buffers);
  }

  /** An urgent write goes ahead of those that wait. */
  override *writeBy(deadline: number, block: number, buffers: Buffer[], isUrgent?: true) {
    const most = LONGEST_WRITE / buffers[0]!.length;
    for (let done = 0; done < buffers.length; done += most) {
      const run = buffers.slice(done, done + most);
      const position = this.placeOf(block + done, run);
      const write = { buffers: run, position, deadline, status: STATUS.underWay, finish() {} };
      this.writes.splice(isUrgent ? 1 : this.writes.length, 0, write);
      if (this.writes.length === 1) this.begin();
      const start = (finish: () => void) => Object.assign(write, { finish });
      if (this.transfers === "in order") this.waitFor(write);
      else yield* new Io("a write", start, () => this.waitFor(write)).wait();
      if (write.status === STATUS.late) return false;
      if (write.status !== STATUS.written)
        throw new FsError(getSystemErrorName(write.status) as ErrnoName);
    }
    return true;
  }

  override *close(): Thread<void> {
    yield* super.close();
    if (this.worker) yield* awaiting(this.worker.terminate());
  }

  private begin(): void {
    const { buffers, position, deadline } = this.writes[0]!;
    let length = 0;
    for (const buffer of buffers) length += buffer.copy(this.data, length);
    Atomics.store(this.status, 0, STATUS.underWay);
    this.worker!.ref();
    this.worker!.postMessage({ length, position, deadline });
  }

  /** Ends the write that was under way, if the worker has made it, and begins the next. */
  private collect(): void {
    const status = Atomics.load(this.status, 0);
    const write = status === STATUS.underWay ? undefined : this.writes.shift();
    if (!write) return;
    if (this.writes.length > 0) this.begin();
    else this.worker!.unref();
    write.status = status;
    write.finish();
  }

  private waitFor(write: Write): void {
    while (write.status === STATUS.underWay) {
      Atomics.wait(this.status, 0, STATUS.underWay);
      this.collect();
    }
  }
}
