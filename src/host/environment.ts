/** What a volume takes from the world around it. Tests and reproducible builds pass their own. */
import { monotonicNow, wallNow } from "../threads/timers.js";
import type { Time } from "./linux/metadata.js";

export interface Environment {
  now(): Time;
  random(size: number): Buffer;
  /** Hears of failures that no caller is waiting for. */
  report(error: unknown): void;
}

/** Node loads it when it is first read, which takes long, so only the way to it is taken now. */
const globals: { crypto: typeof crypto } = Object.create(null, {
  crypto: bound(Object.getOwnPropertyDescriptor(globalThis, "crypto")!),
});

function bound({ get, value }: PropertyDescriptor): PropertyDescriptor {
  return get ? { get: get.bind(globalThis) } : { value };
}

export function timeFromMs(ms: number): Time {
  const sec = Math.floor(ms / 1000);
  return { sec, nsec: Math.min(999_999_999, Math.round((ms - sec * 1000) * 1000) * 1000) };
}

export function timeInMs({ sec, nsec }: Time): number {
  return sec * 1000 + nsec / 1e6;
}

export function compareTimes(a: Time, b: Time): number {
  return a.sec - b.sec || a.nsec - b.nsec;
}

/** `Date.now` has only milliseconds, so the monotonic clock counts on from it until they part. */
function wallClock(): () => Time {
  let origin = wallNow() - monotonicNow();
  return () => {
    const elapsed = monotonicNow();
    const coarse = wallNow();
    if (Math.abs(origin + elapsed - coarse) > 2) origin = coarse - elapsed;
    return timeFromMs(origin + elapsed);
  };
}

export function systemEnvironment(overrides: Partial<Environment> = {}): Environment {
  return {
    now: wallClock(),
    random: (size) => globals.crypto.getRandomValues(Buffer.alloc(size)),
    report: (error) => process.emitWarning(error instanceof Error ? error : String(error)),
    ...overrides,
  };
}

export interface Owner {
  uid: number;
  gid: number;
}

/** Whoever runs this process. Windows has no such numbers. */
export function currentOwner(): Owner {
  return { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
}
