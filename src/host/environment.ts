/** The environment that Node gives a volume. */

import { compileStructsWith } from "../encoding/struct.js";
import { type Time, timeFromMs } from "../encoding/time.js";
import type { Environment, Owner } from "../format/environment.js";
import { monotonicNow, wallNow } from "../threads/timers.js";
import { adaptiveCrc32 } from "./crc32.js";

// A sandbox may take the global away later.
compileStructsWith(Function);

/** Node loads it when it is first read, which takes long, so only the way to it is taken now. */
const globals: { crypto: typeof crypto } = Object.create(null, {
  crypto: bound(Object.getOwnPropertyDescriptor(globalThis, "crypto")!),
});

function bound({ get, value }: PropertyDescriptor): PropertyDescriptor {
  return get ? { get: get.bind(globalThis) } : { value };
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
    crc32: adaptiveCrc32(),
    owner: currentOwner,
    isRoot: () => !process.geteuid?.(),
    groups: () => process.getgroups?.() ?? [],
    report: (error) => process.emitWarning(error instanceof Error ? error : String(error)),
    ...overrides,
  };
}

/** Whoever runs this process. Windows has no such numbers. */
export function currentOwner(): Owner {
  return { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
}
