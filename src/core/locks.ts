/**
 * A readers-writer lock for each number, served in order of arrival. A lock exists only while it is
 * held, and is a bare count until somebody has to wait for it.
 */
import { Semaphore } from "async-mutex";

/** A reader takes one share of a lock, and a writer all of them. */
export const SHARED = 1;
export const ALONE = 16;

interface Lock {
  /** The shares that are held or waited for. */
  wanted: number;
  queue: Semaphore | undefined;
}

export class Locks {
  private readonly locks = new Map<number, Lock>();

  /** Returns something to wait for, unless the lock was free. */
  acquire(number: number, shares: number): Promise<unknown> | undefined {
    const lock = this.locks.get(number);
    if (!lock) {
      this.locks.set(number, { wanted: shares, queue: undefined });
      return undefined;
    }
    lock.queue ??= new Semaphore(ALONE - lock.wanted);
    lock.wanted += shares;
    return lock.queue.acquire(shares);
  }

  release(number: number, shares: number): void {
    const lock = this.locks.get(number)!;
    lock.wanted -= shares;
    if (lock.wanted === 0) this.locks.delete(number);
    else lock.queue!.release(shares);
  }
}
