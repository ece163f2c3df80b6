/**
 * Calls on an open descriptor that Node lacks, or that it makes too dear for a hot loop.
 */
import { constants } from "node:os";
import { FsError } from "../../device/errors.js";
import { IoVector } from "./io-vector.js";
import { cFunction, checked, koffi, lastErrno, lazy } from "./libc.js";

const WHENCE = { end: 2, data: 3, hole: 4 };
const PUNCH_HOLE_KEEPING_SIZE = 3;
const FADV_DONTNEED = 4;
const O_CLOEXEC = 0o2000000;
const RWF_NOWAIT = 8;
const SYNC_FILE_RANGE_WRITE = 2;

const read = cFunction("read", () => ["int", "int", "void *", "size_t"]);
const write = cFunction("write", () => ["int", "int", "void *", "size_t"]);
const writev = cFunction("writev", () => ["int", "int", "void *", "int"]);
const lseek = cFunction("lseek", () => ["int64", "int", "int64", "int"]);
const syncFileRange = cFunction("sync_file_range", () => ["int", "int", "int64", "int64", "uint"]);
const preadv2 = cFunction("preadv2", () => ["int", "int", "void *", "int", "int64", "int"]);
const fallocate = cFunction("fallocate", () => ["int", "int", "int", "int64", "int64"]);
const fadvise = cFunction("posix_fadvise", () => ["int", "int", "int64", "int64", "int"]);
const syncfs = cFunction("syncfs", () => ["int", "int"]);
const dup3 = cFunction("dup3", () => ["int", "int", "int", "int"]);
const scratchVector = lazy(() => new IoVector());

/** An exception for each EAGAIN would cost 10 µs, so these calls return the negated errno. */
function orErrno(result: number): number {
  return result < 0 ? -koffi().errno() : result;
}

export function readOrErrno(fd: number, buffer: Buffer): number {
  return orErrno(read()(fd, buffer, buffer.length));
}

export function writeOrErrno(fd: number, buffer: Buffer, length: number): number {
  return orErrno(write()(fd, buffer, length));
}

export function writevOrErrno(fd: number, buffers: Buffer[]): number {
  const vector = scratchVector();
  return orErrno(writev()(fd, vector.entries, vector.fill(buffers)));
}

/**
 * Fills the buffers if the host has all the bytes in memory, and never waits for its disk. Where
 * the kernel or the C library has no such call, the answer is always no.
 */
export function readIfCached(fd: number, buffers: Buffer[], position: number): boolean {
  const vector = scratchVector();
  const count = preadv2()(fd, vector.entries, vector.fill(buffers), position, RWF_NOWAIT);
  return count === buffers.length * buffers[0]!.length;
}

/** Asks the host to start writing what it has buffered. This makes nothing durable. */
export function startWriteback(fd: number): Promise<void> {
  return new Promise((done) =>
    syncFileRange().async(fd, 0, 0, SYNC_FILE_RANGE_WRITE, () => done()),
  );
}

/** Frees a range of a file, or unmaps one of a block device. Returns whether the host could. */
export function punchHole(fd: number, position: number, length: number): boolean {
  return fallocate()(fd, PUNCH_HOLE_KEEPING_SIZE, position, length) === 0;
}

/** `punchHole`, on a thread of the pool. */
export function punchHoleLater(fd: number, position: number, length: number): Promise<boolean> {
  const args = [fd, PUNCH_HOLE_KEEPING_SIZE, position, length];
  return new Promise((done) =>
    fallocate().async(...args, (_: unknown, result: number) => done(result === 0)),
  );
}

/** Makes the host forget the clean pages that it has of a file. */
export function dropCachedPages(fd: number): void {
  fadvise()(fd, 0, 0, FADV_DONTNEED);
}

/** Makes `fd` lead to the open file that `by` leads to. */
export function replaceDescriptor(fd: number, by: number): void {
  checked(dup3()(by, fd, O_CLOEXEC));
}

export function syncFilesystem(fd: number): void {
  checked(syncfs()(fd));
}

export function sizeBySeeking(fd: number): number {
  return checked(lseek()(fd, 0, WHENCE.end));
}

/** The ranges of a file that may hold data. Where the host cannot tell, that is all of it. */
export function* dataRanges(
  fd: number,
  size: number,
  from = 0,
): Generator<[start: number, end: number]> {
  for (let position = from; position < size; ) {
    const start = Number(lseek()(fd, position, WHENCE.data));
    if (start < 0) {
      if (koffi().errno() === constants.errno.ENXIO) return;
      if (koffi().errno() !== constants.errno.EINVAL) throw new FsError(lastErrno());
      yield [position, size];
      return;
    }
    position = Math.min(size, checked(lseek()(fd, start, WHENCE.hole)));
    if (start < position) yield [start, position];
  }
}

/**
 * Calls back on the event loop when a descriptor can be read or has failed, once for each `arm`.
 */
export function watchReadable(fd: number, ready: () => void): { arm(): void; close(): void } {
  const wake = (): void => {
    handle.stop();
    ready();
  };
  const handle = koffi().node.poll(fd, { readable: true }, wake);
  handle.stop();
  return { arm: () => handle.start({ readable: true }, wake), close: () => handle.close() };
}
