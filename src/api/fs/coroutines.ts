/**
 * `cp` and `glob` call their user's functions, which a thread must never do. So each is a script: a
 * generator over the other calls, which yields what may be a promise and is handed its value.
 */
import type { Dirent, Stats } from "node:fs";
import { codedError } from "./arguments.js";

export type Script<T> = Generator<unknown, T, never>;

/** The calls of either the synchronous or the promise family, by their plain names. */
export type Family = Record<string, (...args: unknown[]) => unknown>;

export function* resultOf<T>(result: unknown): Script<T> {
  return (yield result) as T;
}

/** Undefined where the path leads nowhere. */
export function* statOrNothing(
  fs: Family,
  call: "stat" | "lstat",
  path: string,
  absent = /^(ENOENT|ENOTDIR|ELOOP)$/,
): Script<Stats | undefined> {
  try {
    return yield* resultOf<Stats>(fs[call]!(path));
  } catch (error) {
    if (absent.test((error as { code: string }).code)) return undefined;
    throw error;
  }
}

export function entriesOf(fs: Family, path: string): Script<Dirent[]> {
  return resultOf(fs.readdir!(path, { withFileTypes: true }));
}

export function playNow<T>(script: Script<T>): T {
  let step = script.next();
  while (!step.done) {
    // Only a user's function can have made a promise, which would pass for true.
    if (typeof (step.value as PromiseLike<unknown> | undefined)?.then === "function") {
      const message = 'The "filter" of a synchronous call must return a boolean, not a promise';
      throw codedError("ERR_INVALID_RETURN_VALUE", message, TypeError);
    }
    step = script.next(step.value as never);
  }
  return step.value;
}

export async function play<T>(script: Script<T>): Promise<T> {
  let step = script.next();
  while (!step.done) {
    step = await Promise.resolve(step.value).then(
      (value) => script.next(value as never),
      (error) => script.throw(error),
    );
  }
  return step.value;
}
