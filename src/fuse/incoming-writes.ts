/**
 * Waiting for the pages that the kernel is writing back. syncfs(2) on a FUSE mount only queues
 * them, so a command's next question can overtake them.
 */
import { availableParallelism } from "node:os";
import { readProcIfThere } from "../host/linux/proc.js";
import { awaiting, type Thread, yieldToEventLoop } from "../threads/thread.js";
import { sleep } from "../threads/timers.js";

const SMALLEST_PAGE = 4096;
/** The kernel's counts lag by what each processor has not yet added to them. */
const UNCOUNTED_BYTES = availableParallelism() * 1024 * 1024;

/** What all the filesystems of this machine have queued. */
function queuedBytes(): number {
  const counts = readProcIfThere("meminfo").match(/(?<=^Writeback(Tmp)?: +)\d+/gm);
  if (!counts) return Number.POSITIVE_INFINITY;
  return counts.reduce((bytes, kib) => bytes + 1024 * Number(kib), UNCOUNTED_BYTES);
}

export class IncomingWrites {
  private underWay = 0;
  bytesDone = 0;

  constructor(
    /** The kernel sends a write as soon as it can, so a gap this long means that it has none. */
    private readonly quietMs: number,
    /** For a driver that can often tell at once. */
    private readonly isQueueEmpty = () => false,
  ) {}

  /** Runs a write that may have come from the kernel's queue. Those all start at a page. */
  *track<T>(position: number, bytes: number, write: Thread<T>): Thread<T> {
    if (position % SMALLEST_PAGE !== 0) return yield* write;
    this.underWay++;
    try {
      return yield* write;
    } finally {
      this.underWay--;
      this.bytesDone += Math.max(bytes, SMALLEST_PAGE);
    }
  }

  /** The queue is served in order. If it never empties, what it holds now still comes to an end. */
  *drain(): Thread<void> {
    let enough = Number.POSITIVE_INFINITY;
    let lastBusy = performance.now();
    while (this.bytesDone < enough) {
      const hasBeenQuiet = performance.now() - lastBusy > this.quietMs;
      if (this.underWay === 0 && (hasBeenQuiet || this.isQueueEmpty())) return;
      const before = this.bytesDone;
      enough = Math.min(enough, before + queuedBytes());
      yield* awaiting(sleep(1));
      // If this process was held up, the timer fires before the waiting requests are read.
      yield* yieldToEventLoop();
      yield* yieldToEventLoop();
      if (this.underWay > 0 || this.bytesDone > before) lastBusy = performance.now();
    }
  }
}
