/**
 * Waiting for the pages that the kernel is writing back. syncfs(2) on a FUSE mount only queues
 * them, so a command's next question can overtake them.
 */
import { readProcIfThere } from "../host/linux/proc.js";
import { awaiting, type Thread, yieldToEventLoop } from "../threads/thread.js";
import { sleep } from "../threads/timers.js";

/** The kernel sends its next write as soon as one is answered, so this long a gap is the end. */
const QUIET_MS = 10;
/** The kernel's counts lag by what each processor has not yet added to them. */
const UNCOUNTED_BYTES = 64 * 1024 * 1024;

/** What all the filesystems of this machine have queued. */
function queuedBytes(): number {
  const counts = readProcIfThere("meminfo").match(/(?<=^Writeback(Tmp)?: +)\d+/gm);
  if (!counts) return Number.POSITIVE_INFINITY;
  return counts.reduce((bytes, kib) => bytes + 1024 * Number(kib), UNCOUNTED_BYTES);
}

export class IncomingWrites {
  private underWay = 0;
  private bytesDone = 0;

  /** Runs a write that may have come from the kernel's queue. */
  *track<T>(bytes: number, write: Thread<T>): Thread<T> {
    this.underWay++;
    try {
      return yield* write;
    } finally {
      this.underWay--;
      this.bytesDone += bytes;
    }
  }

  /** The queue is served in order. If it never empties, what it holds now still comes to an end. */
  *drain(): Thread<void> {
    const enough = this.bytesDone + queuedBytes();
    while (this.bytesDone < enough) {
      const before = this.bytesDone;
      yield* awaiting(sleep(QUIET_MS));
      // If this process was held up, the timer fires before the waiting requests are read.
      yield* yieldToEventLoop();
      yield* yieldToEventLoop();
      if (this.underWay === 0 && this.bytesDone === before) return;
    }
  }
}
