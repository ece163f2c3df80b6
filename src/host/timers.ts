/** Node's own timers. The globals may be a test runner's fakes even before we are loaded. */
import { performance } from "node:perf_hooks";
import timers from "node:timers";
import { useTimers } from "../threads/timers.js";

/** The fakes of Jest, Vitest and Sinon all lead to their clock. Node has no other way to these. */
const isFake = (call: object) => "clock" in call;

function viaPromise<A extends unknown[]>(callback: (...args: A) => void, ...args: A): void {
  void Promise.resolve().then(() => callback(...args));
}

useTimers({
  ...timers,
  nextTick: isFake(process.nextTick) ? viaPromise : process.nextTick,
  queueMicrotask: isFake(queueMicrotask) ? viaPromise : queueMicrotask,
  monotonicNow: performance.now.bind(performance),
});
