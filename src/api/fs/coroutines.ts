/**
 * `cp` and `glob` call their user's functions, which a thread must never do. So each is a
 * coroutine: a generator over the other calls, which yields what may be a promise and is handed its
 * value.
 */

import { codedError } from "./arguments.js";
import type { Dirent, Stats } from "./platform.js";

export type Coroutine<T> = Generator<unknown, T, never>;

/** The calls of either the synchronous or the promise family, by their plain names. */
export type Family = Record<string, (...args: unknown[]) => unknown>;

export function* resultOf<T>(result: unknown): Coroutine<T> {
  return (yield result) as T;
}

/** Undefined where the path leads nowhere. */
export function* statOrNothing(
  fs: Family,
  call: "stat" | "lstat",
  path: string,
  absent = /^(ENOENT|ENOTDIR|ELOOP)$/,
): Coroutine<Stats | undefined> {
  try {
    return yield* resultOf<Stats>(fs[call]!(path));
  } catch (error) {
    if (absent.test((error as { code: string }).code)) return undefined;
    throw error;
  }
}

export function entriesOf(fs: Family, path: string): Coroutine<Dirent[]> {
  return resultOf(fs.readdir!(path, { withFileTypes: true }));
}

export function runSync<T>(coroutine: Coroutine<T>): T {
  let step = coroutine.next();
  while (!step.done) {
    // Only a user's function can have made a promise, which would pass for true.
    if (typeof (step.value as PromiseLike<unknown> | undefined)?.then === "function") {
      const message = 'The "filter" of a synchronous call must return a boolean, not a promise';
      throw codedError("ERR_INVALID_RETURN_VALUE", message, TypeError);
    }
    step = coroutine.next(step.value as never);
  }
  return step.value;
}

export async function runAsync<T>(coroutine: Coroutine<T>): Promise<T> {
  let step = coroutine.next();
  while (!step.done) {
    step = await Promise.resolve(step.value).then(
      (value) => coroutine.next(value as never),
      (error) => coroutine.throw(error),
    );
  }
  return step.value;
}
