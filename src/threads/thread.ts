/**
 * Kernel threads and their scheduler: Pintos's `thread.c`.
 *
 * A thread is a generator. `yield*` is a call that may sleep, and between two of them nothing else
 * runs. Only locks, conditions and devices really yield, and what they yield says what the thread
 * waits for. A thread that never has to sleep runs to its end at once.
 *
 * A call of a thread costs several plain calls, and V8 takes long to compile it. So hot code first
 * asks a plain `tryX`, which does what `x` does if that needs no wait, and otherwise nothing.
 *
 * Hot code must not declare a `function*` inside another function. V8 gives each such closure a
 * prototype and a hidden class of its own, which only a full collection frees.
 */
import { setImmediate } from "./timers.js";

export type Thread<T> = Generator<Wait, T, void>;

/** Something to sleep on. It wakes the task when the time has come. */
export interface Wait {
  enlist(task: Task): void;
  describe(): string;
}

/** What a thread is doing it for: a request of the kernel's, a library call, or background work. */
export interface Operation {
  readonly name: string;
  /** What it concerns, for those who trace: a path, or an inode, or an entry of that directory. */
  readonly path?: Buffer;
  readonly node?: number;
}

/** A thread that has been started. */
export class Task {
  /** A task is in one queue at a time: the scheduler's, or that of what it waits for. */
  next: Task | undefined = undefined;
  waitingFor: Wait | undefined = undefined;
  sleeps = 0;
  /** Whether it has changed anything in the transaction that it is in. */
  isMidChange = false;

  constructor(
    readonly scheduler: Scheduler,
    readonly operation: Operation,
    readonly thread: Thread<unknown>,
    readonly done: (result: never) => void,
    readonly failed: (error: unknown) => void,
  ) {}
}

export class TaskQueue {
  first: Task | undefined = undefined;
  private last: Task | undefined = undefined;

  push(task: Task): void {
    if (this.first) this.last!.next = task;
    else this.first = task;
    this.last = task;
  }

  shift(): Task | undefined {
    const task = this.first;
    if (!task) return undefined;
    this.first = task.next;
    task.next = undefined;
    return task;
  }
}

/** Work that the host does while the thread sleeps. */
export class Io implements Wait {
  private task: Task | undefined = undefined;
  private failure: unknown = undefined;

  constructor(
    private readonly name: string,
    private readonly start: (finish: (error?: unknown) => void) => void,
    /** Does the same work on the spot. Whatever `start` began must be harmless afterwards. */
    private readonly doNow?: () => void,
  ) {}

  *wait(): Thread<void> {
    yield this;
    if (this.failure) throw this.failure;
  }

  enlist(task: Task): void {
    this.task = task;
    if (this.doNow) task.scheduler.hurriable.add(this);
    this.start((error) => this.finish(error));
  }

  describe(): string {
    return this.name;
  }

  hurry(): void {
    let failure: unknown;
    try {
      this.doNow!();
    } catch (error) {
      failure = error;
    }
    this.finish(failure);
  }

  private finish(error: unknown): void {
    const { task } = this;
    if (!task) return;
    this.task = undefined;
    this.failure = error;
    task.scheduler.hurriable.delete(this);
    task.scheduler.wake(task);
  }
}

export type TaskWatcher = (event: "started" | "ended", task: Task, error?: unknown) => void;

type Outcome<T> = { result: T } | { error: unknown };

function resultOf<T>(operation: Operation, outcome: Outcome<T> | undefined): T {
  if (!outcome) throw new Error(`${operation.name} waits for something that cannot be hurried`);
  if ("error" in outcome) throw outcome.error;
  return outcome.result;
}

export class Scheduler {
  /** The task that is running, or that ran last. */
  current!: Task;
  /** The I/O under way that a synchronous caller can finish itself. */
  readonly hurriable = new Set<Io>();
  /** Each is told of every thread that starts or ends. */
  readonly watchers: TaskWatcher[] = [];
  private readonly ready = new TaskQueue();
  private isRunning = false;

  /** Starts a thread: at once, or as soon as the one that is running sleeps or ends. */
  spawn<T>(
    operation: Operation,
    thread: Thread<T>,
    done: (result: T) => void,
    failed: (error: unknown) => void,
  ): void {
    const task = new Task(this, operation, thread, done, failed);
    for (const watcher of this.watchers) watcher("started", task);
    this.wake(task);
  }

  run<T>(operation: Operation, thread: Thread<T>): Promise<T> {
    return new Promise((done, failed) => this.spawn(operation, thread, done, failed));
  }

  /** Runs a thread to its end without the event loop, and with it all those that it waits for. */
  runNow<T>(operation: Operation, thread: Thread<T>): T {
    let outcome: Outcome<T> | undefined;
    this.settle(operation, thread, (settled) => {
      outcome = settled;
    });
    if (!outcome) this.hurryUntil(() => outcome);
    return resultOf(operation, outcome);
  }

  /** Runs a thread here for one that another scheduler runs, whose caller may be synchronous. */
  *runFor<T>(operation: Operation, thread: Thread<T>): Thread<T> {
    let outcome: Outcome<T> | undefined;
    let wakeCaller = () => {};
    this.settle(operation, thread, (settled) => {
      outcome = settled;
      wakeCaller();
    });
    const start = (finish: () => void) => {
      wakeCaller = finish;
    };
    if (!outcome) yield* new Io(operation.name, start, () => this.hurryUntil(() => outcome)).wait();
    return resultOf(operation, outcome);
  }

  private settle<T>(operation: Operation, thread: Thread<T>, done: (outcome: Outcome<T>) => void) {
    this.spawn(
      operation,
      thread,
      (result) => done({ result }),
      (error) => done({ error }),
    );
  }

  private hurryUntil(isDone: () => unknown): void {
    for (const io of this.hurriable) if (!isDone()) io.hurry();
  }

  /** The simulator overrides this, to choose who runs next. */
  wake(task: Task): void {
    this.ready.push(task);
    if (this.isRunning) return;
    this.isRunning = true;
    try {
      for (let next = this.ready.shift(); next; next = this.ready.shift()) this.resume(next);
    } finally {
      this.isRunning = false;
    }
  }

  protected resume(task: Task): void {
    this.current = task;
    task.waitingFor = undefined;
    let step: IteratorResult<Wait>;
    try {
      step = task.thread.next();
    } catch (error) {
      for (const watcher of this.watchers) watcher("ended", task, error);
      task.failed(error);
      return;
    }
    if (step.done) {
      for (const watcher of this.watchers) watcher("ended", task);
      task.done(step.value as never);
    } else {
      task.sleeps++;
      task.waitingFor = step.value;
      step.value.enlist(task);
    }
  }
}

/** Plain work, for a caller that wants a thread. */
export function* withoutWaiting<T>(work: () => T): Thread<T> {
  return work();
}

/** Lets the event loop have a turn. Long work that never waits for the device calls it at times. */
export function yieldToEventLoop(): Thread<void> {
  return new Io(
    "a turn of the event loop",
    (finish) => setImmediate(finish),
    () => {},
  ).wait();
}

/** Sleeps until a promise has settled. No synchronous caller can hurry that. */
export function* awaiting<T>(promise: Promise<T>): Thread<T> {
  let result!: T;
  const start = (finish: (error?: unknown) => void) =>
    promise.then((value) => {
      result = value;
      finish();
    }, finish);
  yield* new Io("a promise", start).wait();
  return result;
}

/** Runs a thread that shares nothing with others, such as one that works on a bare device. */
export function runAlone<T>(thread: Thread<T>): Promise<T> {
  return new Scheduler().run({ name: "tool" }, thread);
}
