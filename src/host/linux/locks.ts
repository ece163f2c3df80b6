/**
 * Advisory locks on an open file: flock(2) on all of it, and fcntl(2) on ranges of its bytes. Both
 * vanish with the descriptor, so a killed process leaves nothing stale.
 */
import { FsError } from "../../device/errors.js";
import type { LockKind } from "../system.js";
import { cFunction, koffi, lastErrno, lazy } from "./libc.js";

const LOCK = { shared: 1, exclusive: 2, noWait: 4 };
const F_OFD = { get: 36, set: 37 };
const F_SETLEASE = 1024;
const F_LOCK = { read: 0, write: 1, none: 2 };

type Position = number | bigint;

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

/** Makes a system's `tryLock` of its flock(2). */
export function lockingWith(call: typeof flock) {
  return (fd: number, kind: LockKind): boolean => {
    if (call()(fd, LOCK[kind] | LOCK.noWait) === 0) return true;
    const code = lastErrno();
    if (code === "EAGAIN" || code === "EWOULDBLOCK") return false;
    throw new FsError(code);
  };
}

export const tryLock = lockingWith(flock);

function rangeOf(kind: LockKind, start: Position, length: Position) {
  return { type: kind === "shared" ? F_LOCK.read : F_LOCK.write, whence: 0, start, length, pid: 0 };
}

/**
 * Returns false if someone else has a lock in the way. Where there are no such locks, nobody has.
 */
export function tryLockRange(fd: number, kind: LockKind, start: Position, length: Position) {
  if (fcntl()(fd, F_OFD.set, rangeOf(kind, start, length)) === 0) return true;
  return !["EAGAIN", "EWOULDBLOCK", "EACCES"].includes(lastErrno());
}

/** The length of a lock that someone else has on any of these bytes; 0 if it has no end. */
export function lockOn(fd: number, start: Position, length: Position): number | undefined {
  const lock = rangeOf("exclusive", start, length);
  if (fcntl()(fd, F_OFD.get, lock) !== 0) return undefined;
  return lock.type === F_LOCK.none ? undefined : Number(lock.length);
}

/**
 * While we hold a lease, whoever opens the file waits, and we get SIGIO. It is refused if someone
 * has the file open, if we do not own it, and by some filesystems.
 */
export function setLease(fd: number, isHeld: boolean): boolean {
  return fcntlNumber()(fd, F_SETLEASE, isHeld ? F_LOCK.write : F_LOCK.none) === 0;
}
