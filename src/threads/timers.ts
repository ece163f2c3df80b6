/**
 * Clocks and timers, taken once, at load. A program's fake timers or its sandbox may replace the
 * globals later, and a volume must go on working then, as `node:fs` does.
 */
import { performance } from "node:perf_hooks";
import timers from "node:timers";

export const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate } = timers;
export const { nextTick } = process;
export const { queueMicrotask } = globalThis;
/** In milliseconds since 1970. */
export const wallNow = Date.now;
/** In milliseconds since some moment. It never goes back. */
export const monotonicNow = performance.now.bind(performance);

export function sleep(ms: number): Promise<void> {
  return new Promise((done) => setTimeout(done, ms));
}
