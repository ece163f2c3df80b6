/** What a mount's process asks of Linux for its own sake. */
import { cFunction, koffi } from "./libc.js";

const MADV_HUGEPAGE = 14;
const HUGE_PAGE = 2 * 1024 * 1024;

const getrandom = cFunction("getrandom", () => ["int", "void *", "size_t", "uint"]);
const madvise = cFunction("madvise", () => ["int", "uintptr_t", "size_t", "int"]);
const schedYield = cFunction("sched_yield", () => ["int"]);

/** Up to 256 random bytes. Loading Node's own source of them would delay a mount. */
export function kernelRandom(size: number): Buffer {
  const bytes = Buffer.alloc(size);
  return getrandom()(bytes, size, 0) === size ? bytes : crypto.getRandomValues(bytes);
}

/** The first touch of a page costs more than filling it, so fewer and larger pages are quicker. */
export function preferHugePages({ buffer, byteOffset, length }: Buffer): void {
  const start = Number(koffi().address(buffer)) + byteOffset;
  const first = Math.ceil(start / HUGE_PAGE) * HUGE_PAGE;
  if (first < start + length) madvise()(first, start + length - first, MADV_HUGEPAGE);
}

/** Lets another process that is waiting for this CPU have it. */
export function yieldCpu(): void {
  schedYield()();
}
