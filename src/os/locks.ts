/**
 * Advisory locks on an open file: flock(2), and marks by which its holder says what it is doing.
 * Both vanish with the descriptor, so a killed process leaves nothing stale.
 */
import { FsError } from "./errors.js";
import { cFunction, koffi, lastErrno, lazy } from "./libc.js";

const LOCK = { shared: 1, exclusive: 2, noWait: 4 };
const F_OFD = { get: 36, set: 37 };
const F_LOCK = { read: 0, write: 1, none: 2 };

/** Each mark is a read lock on one byte. */
const MARKS = { serving: 0, closing: 1 };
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

/** Takes the lock, or returns false if someone else holds it. */
export function tryLock(fd: number, kind: "shared" | "exclusive"): boolean {
  if (flock()(fd, LOCK[kind] | LOCK.noWait) === 0) return true;
  const code = lastErrno();
  if (code === "EAGAIN" || code === "EWOULDBLOCK") return false;
  throw new FsError(code);
}

function controlMark(fd: number, command: number, type: number, mark: Mark): number {
  const lock = { type, whence: 0, start: MARKS[mark], length: 1, pid: 0 };
  const worked = process.platform === "linux" && fcntl()(fd, command, lock) === 0;
  return worked ? lock.type : F_LOCK.none;
}

export function setMark(fd: number, mark: Mark): void {
  controlMark(fd, F_OFD.set, F_LOCK.read, mark);
}

export function hasMark(fd: number, mark: Mark): boolean {
  return controlMark(fd, F_OFD.get, F_LOCK.write, mark) !== F_LOCK.none;
}
