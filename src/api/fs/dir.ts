/** What `opendir` returns. It holds the listing, as that was when the directory was opened. */

import { nextTick } from "../../threads/timers.js";
import { codedError, toFunction } from "./arguments.js";
import type { Dirent } from "./platform.js";

/** A promise, or with a callback nothing. */
function later<T>(work: () => T, callback: unknown): Promise<T> | undefined {
  if (callback === undefined) return new Promise((done) => done(work()));
  const done = toFunction(callback, "callback");
  try {
    nextTick(done, null, work());
  } catch (error) {
    nextTick(done, error);
  }
  return undefined;
}

export class Dir {
  #left: Dirent[] | undefined;

  constructor(
    readonly path: string | Buffer,
    entries: Dirent[],
  ) {
    this.#left = entries.reverse();
  }

  readSync(): Dirent | null {
    return this.#remaining().pop() ?? null;
  }

  closeSync(): void {
    this.#remaining();
    this.#left = undefined;
  }

  read(callback?: unknown) {
    if (callback !== undefined) this.#remaining();
    return later(() => this.readSync(), callback);
  }

  close(callback?: unknown) {
    return later(() => this.closeSync(), callback);
  }

  async *entries(): AsyncGenerator<Dirent> {
    try {
      for (let entry = this.readSync(); entry; entry = this.readSync()) yield entry;
    } finally {
      this.#left = undefined;
    }
  }

  [Symbol.asyncIterator]() {
    return this.entries();
  }

  [Symbol.dispose](): void {
    this.#left = undefined;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#left = undefined;
  }

  #remaining(): Dirent[] {
    if (this.#left) return this.#left;
    throw codedError("ERR_DIR_CLOSED", "Directory handle was closed");
  }
}
