/**
 * Locks and conditions: Pintos's `synch.c`. Each serves its sleepers in order of arrival, and wakes
 * only those who can go on.
 */
import { type Scheduler, type Task, TaskQueue, type Thread, type Wait } from "./thread.js";

/** Nothing runs between a test and the wait that follows it, so a condition needs no lock. */
export class Condition implements Wait {
  private readonly sleepers = new TaskQueue();

  constructor(private readonly name: string) {}

  *wait(): Thread<void> {
    yield this;
  }

  signal(): void {
    const task = this.sleepers.shift();
    task?.scheduler.wake(task);
  }

  broadcast(): void {
    while (this.sleepers.first) this.signal();
  }

  enlist(task: Task): void {
    this.sleepers.push(task);
  }

  describe(): string {
    return this.name;
  }
}

/** Counts work that is under way, for those who wait until there is none. */
export class Activity {
  count = 0;
  private readonly ended: Condition;

  constructor(name: string) {
    this.ended = new Condition(`the end of ${name}`);
  }

  begin(): void {
    this.count++;
  }

  end(): void {
    if (--this.count === 0) this.ended.broadcast();
  }

  *finish(): Thread<void> {
    while (this.count > 0) yield* this.ended.wait();
  }
}

/** A task's wish for a lock. */
class Claim implements Wait {
  constructor(
    private readonly lock: Lock,
    private readonly queue: TaskQueue,
    readonly isShared: boolean,
  ) {}

  enlist(task: Task): void {
    this.queue.push(task);
  }

  describe(): string {
    return this.lock.describe();
  }
}

const WRITER = -1;

/** One writer, or any number of readers. A release hands the lock straight to whoever is next. */
export class Lock {
  /** How many readers hold it, or `WRITER`. */
  private holders = 0;
  private lastHolder: Task | undefined = undefined;
  private sleepers: TaskQueue | undefined = undefined;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly name: string,
    private readonly number?: number,
  ) {}

  get isFree(): boolean {
    return this.holders === 0;
  }

  /** Takes the lock if that needs no wait. Hot code tries this first, since it makes no thread. */
  tryAcquire(isShared = false): boolean {
    if (this.sleepers?.first || !this.admits(isShared)) return false;
    this.grant(this.scheduler.current, isShared);
    return true;
  }

  *acquire(isShared = false): Thread<void> {
    if (this.tryAcquire(isShared)) return;
    this.sleepers ??= new TaskQueue();
    yield new Claim(this, this.sleepers, isShared);
  }

  release(): void {
    this.holders = this.holders === WRITER ? 0 : this.holders - 1;
    if (this.holders === 0) this.lastHolder = undefined;
    for (let task = this.sleepers?.first; task; task = this.sleepers!.first) {
      const { isShared } = task.waitingFor as Claim;
      if (!this.admits(isShared)) return;
      this.grant(this.sleepers!.shift()!, isShared);
      task.scheduler.wake(task);
    }
  }

  describe(): string {
    const holder = this.lastHolder?.operation.name;
    return `${this.name} ${this.number ?? ""}`.trimEnd().concat(`, held by ${holder}`);
  }

  private admits(isShared: boolean): boolean {
    return isShared ? this.holders !== WRITER : this.holders === 0;
  }

  private grant(task: Task, isShared: boolean): void {
    this.holders = isShared ? this.holders + 1 : WRITER;
    this.lastHolder = task;
  }
}
