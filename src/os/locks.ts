/**
 * Advisory locks on an open file: flock(2), and marks by which its holder says what it is doing.
 * Both vanish with the descriptor, so a killed process leaves nothing stale.
 */
import { FsError } from "./errors.js";
import { cFunction, koffi, lastErrno, lazy } from "./libc.js";

const LOCK = { shared: 1, exclusive: 2, noWait: 4 };
const F_OFD = { get: 36, set: 37 };
const F_SETLEASE = 1024;
const F_LOCK = { read: 0, write: 1, none: 2 };

/** Each mark is a read lock on one byte. */
const MARKS = { serving: 0, closing: 1 };
/** Each volume of a file has bytes of its own for these, from its offset on. */
const VOLUME_LOCK = 2;
export type Mark = keyof typeof MARKS;

const range = lazy(() =>
  koffi().struct({ type: "short", whence: "short", start: "int64", length: "int64", pid: "int" }),
);
const flock = cFunction("flock", () => ["int", "int", "int"]);
const fcntl = cFunction("fcntl", () => [
  "int",
  "int",
  "int",
  koffi().inout(koffi().pointer(range())),
]);

const fcntlNumber = cFunction("fcntl", () => ["int", "int", "int", "long"]);

/** Takes the lock, or returns false if someone else holds it. */
export function tryLock(fd: number, kind: "shared" | "exclusive"): boolean {
  if (flock()(fd, LOCK[kind] | LOCK.noWait) === 0) return true;
  const code = lastErrno();
  if (code === "EAGAIN" || code === "EWOULDBLOCK") return false;
  throw new FsError(code);
}

function lockByte(fd: number, command: number, type: number, start: number): number | undefined {
  const lock = { type, whence: 0, start, length: 1, pid: 0 };
  return process.platform === "linux" && fcntl()(fd, command, lock) === 0 ? lock.type : undefined;
}

/** Locks only the volume at an offset of the file, so that its neighbours can be used too. */
export function tryLockVolume(fd: number, kind: "shared" | "exclusive", offset: number): boolean {
  if (process.platform !== "linux") return tryLock(fd, kind);
  const type = kind === "shared" ? F_LOCK.read : F_LOCK.write;
  return tryLock(fd, "shared") && lockByte(fd, F_OFD.set, type, offset + VOLUME_LOCK) !== undefined;
}

export function setMark(fd: number, mark: Mark, offset: number): void {
  lockByte(fd, F_OFD.set, F_LOCK.read, offset + MARKS[mark]);
}

export function hasMark(fd: number, mark: Mark, offset: number): boolean {
  return (
    (lockByte(fd, F_OFD.get, F_LOCK.write, offset + MARKS[mark]) ?? F_LOCK.none) !== F_LOCK.none
  );
}

/**
 * While we hold a lease, whoever opens the file waits, and we get SIGIO. It is refused if someone
 * has the file open, if we do not own it, and by some filesystems.
 */
export function setLease(fd: number, isHeld: boolean): boolean {
  return fcntlNumber()(fd, F_SETLEASE, isHeld ? F_LOCK.write : F_LOCK.none) === 0;
}
