/**
 * Results that are there at once on a hit, and promised on a miss.
 *
 * `await` makes a promise and suspends its function even when the value is there, which costs more
 * than a hit does. So the paths that every request takes are chained with these functions instead.
 * Other code simply awaits them. Such a function fails by throwing, or by rejecting.
 */

export type Soon<T> = T | Promise<T>;

/** `next(await value)`, with no wait if the value is there. */
export function after<T, U>(value: Soon<T>, next: (value: T) => Soon<U>): Soon<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** Runs `work`, then `next` with its result or else `recover` with its failure. */
export function attempt<T, U>(
  work: () => Soon<T>,
  next: (value: T) => Soon<U>,
  recover: (error: unknown) => Soon<U>,
): Soon<U> {
  let result: Soon<T>;
  try {
    result = work();
  } catch (error) {
    return recover(error);
  }
  return result instanceof Promise ? result.then(next, recover) : next(result);
}

/** `try { return await work() } finally { await cleanUp() }` */
export function ensuring<T>(work: () => Soon<T>, cleanUp: () => Soon<void>): Soon<T> {
  return attempt(
    work,
    (value) => {
      const waiting = cleanUp();
      return waiting instanceof Promise ? waiting.then(() => value) : value;
    },
    (error) =>
      after(cleanUp(), () => {
        throw error;
      }),
  );
}

/** `while (await step());` */
export function repeat(step: () => Soon<boolean>): Soon<void> {
  let again = step();
  while (again === true) again = step();
  return again ? again.then((goOn) => (goOn ? repeat(step) : undefined)) : undefined;
}
