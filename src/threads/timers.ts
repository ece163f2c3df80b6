/**
 * Clocks and timers, taken once, at load. A program's fake timers or its sandbox may replace the
 * globals later, and a volume must go on working then, as `node:fs` does.
 */

/** What Node has and a browser lacks. */
const extras = globalThis as {
  setImmediate?(callback: () => void): unknown;
  process?: { nextTick?: typeof viaMicrotask };
};

export let { setTimeout, clearTimeout, setInterval, clearInterval, queueMicrotask } = globalThis;
/** Calls back once other events have had their turn. */
export let setImmediate: (callback: () => void) => void = extras.setImmediate ?? viaMessage;
/** Calls back before any other event. */
export let nextTick = extras.process?.nextTick ?? viaMicrotask;
/** In milliseconds since 1970. */
export const wallNow = Date.now;
/** In milliseconds since some moment. It never goes back. */
export let monotonicNow = performance.now.bind(performance);

/** For a host that has better ones than its globals. It calls this once, before all else. */
export function useTimers(
  given: Pick<
    typeof globalThis,
    `${"set" | "clear"}${"Timeout" | "Interval"}` | "queueMicrotask"
  > & {
    setImmediate: typeof setImmediate;
    nextTick: typeof nextTick;
    monotonicNow: typeof monotonicNow;
  },
): void {
  ({ setTimeout, clearTimeout, setInterval, clearInterval, setImmediate } = given);
  ({ nextTick, queueMicrotask, monotonicNow } = given);
}

const Channel = extras.setImmediate ? undefined : globalThis.MessageChannel;

/** A browser delays a chain of timeouts, by up to a second in a hidden tab, but not a message. */
function viaMessage(callback: () => void): void {
  if (!Channel) return void setTimeout(callback, 0);
  const { port1, port2 } = new Channel();
  port1.addEventListener("message", () => {
    port1.close();
    callback();
  });
  port1.start();
  port2.postMessage(undefined);
}

function viaMicrotask<A extends unknown[]>(callback: (...args: A) => void, ...args: A): void {
  queueMicrotask(() => callback(...args));
}

export type Timer = ReturnType<typeof setTimeout>;

/** A timeout that keeps no process alive. */
export function setBackgroundTimeout(callback: () => void, ms: number): Timer {
  const timer = setTimeout(callback, ms);
  timer.unref?.();
  return timer;
}

export function sleep(ms: number): Promise<void> {
  return new Promise((done) => setTimeout(done, ms));
}
