/** A model of the cache and the log, on which the steps of a trace are replayed. */
import type { Step } from "../../../tools/trace/events.js";
import type { SlotState, TraceStart } from "../data.js";

export const blocksIn = (step: Step) => ("count" in step ? step.count : 1);

export class ReplayState {
  readonly slots: (SlotState | null)[];
  readonly totals = { hit: 0, miss: 0, read: 0, write: 0, commit: 0 };
  hand: number;
  lastSlot = 0;
  /** Places in the log: those before `committed` are durable. */
  committed: number;
  written: number;
  /** The label of each place in the log that the trace has written. */
  logged: string[] = [];
  stepsDone = 0;

  constructor(
    start: TraceStart,
    private readonly logStart: number,
  ) {
    this.slots = [...start.slots];
    this.hand = start.hand;
    this.committed = start.logHead;
    this.written = start.logHead;
  }

  apply(step: Step): void {
    const { kind } = step;
    if (kind in this.totals) this.totals[kind as keyof typeof this.totals] += blocksIn(step);
    if ("slot" in step) {
      const { block, label, secondChance, access = "read" } = step;
      const before = this.slots[step.slot];
      const wasDirty = before?.block === block && before.dirty;
      const dirty = kind !== "clean" && (access !== "read" || wasDirty);
      const isGone = kind === "evict" || kind === "drop";
      this.slots[step.slot] = isGone ? null : { block, label, secondChance, dirty };
      this.hand = step.hand;
      this.lastSlot = step.slot;
    } else if (step.kind === "write" && step.label.startsWith("log: ")) {
      const position = step.block - this.logStart;
      for (let at = position; at < position + step.count; at++) this.logged[at] = step.label;
      this.written = Math.max(this.written, position + step.count);
    } else if (kind === "commit") this.committed = this.written;
    else if (kind === "checkpoint") Object.assign(this, { committed: 0, written: 0, logged: [] });
    this.stepsDone++;
  }
}
