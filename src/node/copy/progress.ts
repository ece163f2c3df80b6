/** Lets long work be seen and stopped, though it may never wait for anything. */

import { awaiting, type Thread, yieldToEventLoop } from "../../threads/thread.js";
import { monotonicNow } from "../../threads/timers.js";
import type { Sink } from "./tree.js";

const TURN_MS = 50;

export class Progress {
  files = 0;
  bytes = 0;
  private nextTurn = 0;

  constructor(
    private readonly signal?: AbortSignal,
    private readonly onProgress?: (files: number, bytes: number) => void,
  ) {}

  /** Counts work that is done, and throws if the work is to stop. */
  *advance(files: number, bytes: number): Thread<void> {
    this.files += files;
    this.bytes += bytes;
    this.onProgress?.(this.files, this.bytes);
    if (monotonicNow() < this.nextTurn) return;
    yield* yieldToEventLoop();
    this.signal?.throwIfAborted();
    this.nextTurn = monotonicNow() + TURN_MS;
  }

  /** The same sink, with what it takes counted as work. */
  counting(sink: Sink): Sink {
    return (position, bytes) => this.pass(sink, position, bytes);
  }

  private *pass(sink: Sink, position: number, bytes: Buffer): Thread<void> {
    yield* sink(position, bytes);
    yield* this.advance(0, bytes.length);
  }

  /** Waits for something that may never come, such as input. */
  waitFor<T>(promise: Promise<T>): Thread<T> {
    const { signal } = this;
    return awaiting(
      new Promise<T>((done, fail) => {
        const stop = () => fail(signal!.reason);
        if (signal?.aborted) stop();
        signal?.addEventListener("abort", stop);
        promise.then(done, fail).finally(() => signal?.removeEventListener("abort", stop));
      }),
    );
  }
}
