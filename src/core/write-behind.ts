/** Decides when changes that nobody has synced are committed. An idle volume keeps no timer. */
import { clearTimeout, monotonicNow, setBackgroundTimeout, type Timer } from "../threads/timers.js";
import type { ChangeListener } from "./transactions.js";

export class WriteBehind implements ChangeListener {
  private timer: Timer | undefined = undefined;
  private firstChange: number | undefined = undefined;
  private lastChange = 0;

  constructor(
    /** A change is committed when it is this old, */
    private readonly intervalMs: number,
    /** or when no other has followed it for this long. */
    private readonly quietMs: number,
    private readonly commit: () => void,
    private readonly clock = { now: monotonicNow, setTimeout: setBackgroundTimeout },
  ) {}

  /** For a caller that keeps the event loop, and so the timer, from running. */
  isDue(now: number): boolean {
    return now >= this.deadline;
  }

  beforeStep(): void {
    this.lastChange = this.clock.now();
    this.firstChange ??= this.lastChange;
    if (!this.timer) this.arm();
  }

  afterCommit(): void {
    this.firstChange = undefined;
  }

  stop(): void {
    clearTimeout(this.timer);
  }

  private get deadline(): number {
    if (this.firstChange === undefined) return Number.POSITIVE_INFINITY;
    return Math.min(this.firstChange + this.intervalMs, this.lastChange + this.quietMs);
  }

  private arm(): void {
    const ring = (): void => {
      this.timer = undefined;
      if (this.isDue(this.clock.now())) this.commit();
      else if (this.firstChange !== undefined) this.arm();
    };
    this.timer = this.clock.setTimeout(ring, Math.max(1, this.deadline - this.clock.now()));
  }
}
