/**
 * Records what each operation does to the cache and to the device. It listens where the counters
 * count, so its steps add up to them. With no tracer those lists of watchers are empty.
 */

import type { CacheWatcher } from "../../cache/cache.js";
import type { Volume } from "../../core/volume.js";
import type { DeviceWatcher } from "../../device/counting-device.js";
import { errnoOf } from "../../device/errors.js";
import { LOG_START } from "../../format/layout.js";
import { isFrozen } from "../../format/snapshots.js";
import type { Operation, Task, TaskWatcher } from "../../threads/thread.js";
import { queueMicrotask } from "../../threads/timers.js";
import type { CacheStep, DeviceStep, Milestone, Step, Trace, TracedOperation } from "./events.js";
import { Labels, type Purpose, removeWatcher } from "./labels.js";

/** A step is labelled when its operation ends: only then does a new file have a name. */
interface Unlabelled {
  step: Step;
  prefix?: string;
  purpose?: Purpose;
}

interface UnderWay {
  tasks: Set<Task>;
  steps: Unlabelled[];
  error?: string;
}

export class Tracer {
  readonly labels: Labels;
  private readonly underWay = new Map<Operation, UnderWay>();
  /** Operations that ended before the names were known. */
  private early: [Operation, UnderWay][] | undefined = [];
  /** The block whose copy lies at each place in the log. */
  private readonly logged = new Map<number, number>();
  private readonly seen: { commits: number; checkpoints: number };
  private order = 0;

  /** `listener` is called inside a thread, so it must not use the volume. */
  constructor(
    private readonly volume: Volume,
    private readonly listener: (operation: TracedOperation) => void,
  ) {
    const { monitor, device } = volume.disk;
    this.labels = new Labels(volume);
    this.seen = { ...monitor.log.counters };
    for (const { block, position } of monitor.log.copies.values()) this.logged.set(position, block);
    monitor.cacheWatchers.push(this.seeSlot);
    device.watchers.push(this.seeTransfer);
    volume.scheduler.watchers.push(this.seeTask);
  }

  /** It begins with a commit, so that the trace shows nobody's earlier changes as its own. */
  async start(): Promise<this> {
    const { volume } = this;
    try {
      if (volume.disk.transactions.writable) await volume.run(volume.disk.syncDevice(), "commit");
      await this.labels.learnNames();
    } catch (error) {
      this.stop();
      throw error;
    }
    const early = this.early!;
    this.early = undefined;
    for (const [operation, record] of early) this.deliver(operation, record);
    return this;
  }

  /** Reports what is still under way, as far as it has got. */
  stop(): void {
    const { monitor, device } = this.volume.disk;
    this.labels.stop();
    removeWatcher(monitor.cacheWatchers, this.seeSlot);
    removeWatcher(device.watchers, this.seeTransfer);
    removeWatcher(this.volume.scheduler.watchers, this.seeTask);
    for (const [operation, record] of this.underWay) this.deliver(operation, record);
    this.underWay.clear();
  }

  private readonly seeTask: TaskWatcher = (event, task, error) => {
    const record = this.recordOf(task);
    if (event === "started") return;
    this.noteMilestones();
    record.error ??= errnoOf(error);
    record.tasks.delete(task);
    if (record.tasks.size > 0) return;
    this.underWay.delete(task.operation);
    this.deliver(task.operation, record);
  };

  private readonly seeSlot: CacheWatcher = (
    kind,
    { block, index, role, owner, secondChance },
    access,
  ) => {
    const { hand } = this.volume.disk.monitor.clock;
    this.noteMilestones();
    if (isFrozen(block) && (kind === "miss" || kind === "fetch")) this.claimReads({ role, owner });
    this.add(
      { kind, ...(access && { access }), block, label: "", slot: index, secondChance, hand },
      { role, owner },
    );
  };

  /** A snapshot's block may lie anywhere, so only the miss that follows its read tells of it. */
  private claimReads(purpose: Purpose): void {
    const { steps } = this.recordOf(this.volume.scheduler.current);
    const start = steps.findLastIndex(({ step }) => /^(hit|miss|fetch)$/.test(step.kind)) + 1;
    for (const read of steps.slice(start)) {
      if (read.step.kind === "read" && this.volume.disk.layout.isData(read.step.block))
        read.purpose = purpose;
    }
  }

  private readonly seeTransfer: DeviceWatcher = (kind, first, count) => {
    this.noteMilestones();
    if (kind === "flush") return void this.add({ kind });
    let last: Unlabelled | undefined;
    for (let block = first; block < first + count; block++) {
      const { prefix, purpose } = this.whatIs(block, kind);
      const isAlike =
        last?.prefix === prefix &&
        last?.purpose?.role === purpose?.role &&
        last?.purpose?.owner === purpose?.owner;
      if (last && isAlike) (last.step as DeviceStep).count++;
      else last = this.add({ kind, block, count: 1, label: "" }, purpose, prefix);
    }
  };

  private whatIs(block: number, kind: "read" | "write"): Omit<Unlabelled, "step"> {
    const { layout, monitor } = this.volume.disk;
    const purposeOf = (home: number) => {
      const role = layout.fixedRole(home);
      const known = monitor.slotOf(home) ?? this.labels.purposes.get(home);
      return role ? { role, owner: 0 } : known && { role: known.role, owner: known.owner };
    };
    if (layout.fixedRole(block) !== "log") return { purpose: purposeOf(block) };
    const position = block - LOG_START;
    if (kind === "write") {
      const copy = monitor.log.uncommitted[position - monitor.log.head - 1];
      if (!copy) return { prefix: "log: commit record" };
      this.logged.set(position, copy.block);
    }
    return { prefix: "log: ", purpose: purposeOf(this.logged.get(position) ?? 0) };
  }

  /** Whoever made the journal's counts move is the thread that is running still. */
  private noteMilestones(): void {
    const { counters } = this.volume.disk.monitor.log;
    if (counters.commits > this.seen.commits) this.add({ kind: "commit" });
    if (counters.checkpoints > this.seen.checkpoints) this.add({ kind: "checkpoint" });
    Object.assign(this.seen, counters);
  }

  private add(
    what: CacheStep | DeviceStep | Milestone,
    purpose?: Purpose,
    prefix?: string,
  ): Unlabelled {
    const unlabelled = { step: { ...what, order: this.order++ }, purpose, prefix };
    this.recordOf(this.volume.scheduler.current).steps.push(unlabelled);
    return unlabelled;
  }

  private recordOf(task: Task): UnderWay {
    const record = this.underWay.get(task.operation) ?? { tasks: new Set<Task>(), steps: [] };
    this.underWay.set(task.operation, record);
    record.tasks.add(task);
    return record;
  }

  private deliver(operation: Operation, record: UnderWay): void {
    if (record.steps.length === 0) return;
    if (this.early) return void this.early.push([operation, record]);
    const { name, node, path: given } = operation;
    const within = node && name !== "commit" ? this.labels.pathOf(node) : undefined;
    const path =
      within && given ? `${within.replace(/\/$/, "")}/${given}` : (within ?? given?.toString());
    const steps = record.steps.map(({ step, purpose, prefix = "" }) => {
      if ("label" in step)
        step.label = /record$/.test(prefix) ? prefix : prefix + this.labels.of(purpose);
      return step;
    });
    this.listener({
      name,
      ...(path && { path }),
      ...(record.error && { error: record.error }),
      steps,
    });
  }
}

/** For the library, whose listener may do anything, and so is called between threads. */
export async function traceVolume(
  volume: Volume,
  listener: (operation: TracedOperation) => void,
): Promise<Trace> {
  const tracer = await new Tracer(volume, (operation) =>
    queueMicrotask(() => listener(operation)),
  ).start();
  return { stop: async () => tracer.stop() };
}
