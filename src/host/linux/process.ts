/** What a mount's process asks of Linux for its own sake. */
import { fs } from "../fs.js";
import { cFunction } from "./libc.js";

const F_GETFD = 1;
const SIG_IGN = 1;

const getrandom = cFunction("getrandom", () => ["int", "void *", "size_t", "uint"]);
const schedYield = cFunction("sched_yield", () => ["int"]);
const setsid = cFunction("setsid", () => ["int"]);
const fcntl = cFunction("fcntl", () => ["int", "int", "int", "long"]);
const signal = cFunction("signal", () => ["intptr_t", "int", "intptr_t"]);
const firstRealTime = cFunction("__libc_current_sigrtmin", () => ["int"]);
const lastRealTime = cFunction("__libc_current_sigrtmax", () => ["int"]);

/** Gives up the parent's session, process group and controlling terminal. */
export function leaveSession(): void {
  setsid()();
}

/** All that Node opens is close-on-exec, which no descriptor that came through an exec can be. */
export function closeInheritedDescriptors(): void {
  for (const fd of fs.readdirSync("/proc/self/fd").map(Number))
    if (fd > 2 && fcntl()(fd, F_GETFD, 0) === 0) fs.closeSync(fd);
}

/** Node has no names for them, and each would end the process. */
export function ignoreRealTimeSignals(): void {
  for (let number = firstRealTime()(); number <= lastRealTime()(); number++)
    signal()(number, SIG_IGN);
}

/** Up to 256 random bytes. Loading Node's own source of them would delay a mount. */
export function kernelRandom(size: number): Buffer {
  const bytes = Buffer.alloc(size);
  return getrandom()(bytes, size, 0) === size ? bytes : crypto.getRandomValues(bytes);
}

/** Lets another process that is waiting for this CPU have it. */
export function yieldCpu(): void {
  schedYield()();
}
