/** The lab's sources of chance, which a seed decides: random bytes, and the order of threads. */
import { Io, Scheduler, type Task, type Thread } from "../../threads/thread.js";

/** Returns a function that gives whole numbers below its argument. */
export function seeded(seed: number): (limit: number) => number {
  let state = seed;
  return (limit) => {
    state = (state + 0x9e3779b9) | 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return ((mixed ^ (mixed >>> 16)) >>> 0) % limit;
  };
}

/** Runs a thread that shares nothing with the mounted volume. */
export function runAside<T>(thread: Thread<T>): T {
  return new Scheduler().runNow({ name: "tool" }, thread);
}

/** Outside `shuffle` this is the library's scheduler, and the disk answers at once. */
export class LabScheduler extends Scheduler {
  /** What can happen next: a thread can go on, or a transfer can end. */
  private possible: (() => void)[] | undefined;

  override wake(task: Task): void {
    if (this.possible) {
      task.waitingFor = undefined;
      this.possible.push(() => this.resume(task));
    } else super.wake(task);
  }

  *waitForDisk(): Thread<void> {
    const { possible } = this;
    if (possible) yield* new Io("the disk", (finish) => possible.push(finish)).wait();
  }

  /** Lets the seed choose again who runs. */
  *giveWay(): Thread<void> {
    yield* new Io("its turn", (finish) => finish()).wait();
  }

  /** Runs the threads that `start` spawns, in the seed's order, until none can go on. */
  shuffle(seed: number, start: () => void, afterTurn: () => void): void {
    const below = seeded(seed);
    const possible: (() => void)[] = [];
    this.possible = possible;
    try {
      start();
      while (possible.length > 0) {
        possible.splice(below(possible.length), 1)[0]!();
        afterTurn();
      }
    } finally {
      this.possible = undefined;
    }
  }
}
