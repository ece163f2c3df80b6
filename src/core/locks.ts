/**
 * A readers-writer lock, served in order of arrival. It is a bare count until somebody has to wait
 * for it.
 */
import { Semaphore } from "async-mutex";
import { ensuring, type Soon } from "../cache/soon.js";

/** A reader takes one share of a lock, and a writer all of them. */
export const SHARED = 1;
export const ALONE = 16;

export class Lock {
  /** The shares that are held or waited for. */
  private wanted = 0;
  private queue: Semaphore | undefined = undefined;

  get isFree(): boolean {
    return this.wanted === 0;
  }

  /** Runs `work` under the lock, and `afterwards` once that is given back. */
  hold<T>(shares: number, work: () => Soon<T>, afterwards?: () => void): Soon<T> {
    const release = (): void => {
      this.wanted -= shares;
      if (this.wanted === 0) this.queue = undefined;
      else this.queue?.release(shares);
      afterwards?.();
    };
    const mustWait = this.queue !== undefined || this.wanted + shares > ALONE;
    if (mustWait) this.queue ??= new Semaphore(ALONE - this.wanted);
    this.wanted += shares;
    if (!mustWait) return ensuring(work, release);
    return this.queue!.acquire(shares).then(() => ensuring(work, release));
  }
}
