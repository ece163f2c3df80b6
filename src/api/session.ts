/**
 * The library's hold on a volume. Every call goes through here, so that its errors look like
 * Node's, and so that closing, and a call that runs alone, can wait for the calls under way.
 */

import type { Volume } from "../core/volume.js";
import { describeErrno, ERRNO, FsError } from "../device/errors.js";
import { Lock } from "../threads/synch.js";
import type { Operation, Thread } from "../threads/thread.js";
import { monotonicNow, setImmediate } from "../threads/timers.js";
import { type Anchor, Anchors } from "./anchors.js";
import type { OpenFile } from "./open-file.js";
import { PathCache } from "./path-cache.js";
import { type Shortcut, tryShortcut } from "./shortcut.js";
import { Walk } from "./walk.js";
import { Watchers } from "./watchers.js";

/** A call whose arguments have been checked. Its name is that of the system call in its errors. */
export interface Call<T = unknown> extends Operation {
  dest?: Buffer;
  workingDirectory?: Anchor;
  /** It waits for the calls before it, and those after it wait for it. */
  runsAlone?: boolean;
  shortcut?: Shortcut<T>;
  run(walk: Walk): Thread<T>;
}

/** Far from the host's descriptors, so that one handed to the wrong `fs` names nothing there. */
export const FIRST_DESCRIPTOR = 2 ** 30;
/** Calls that never wait would keep timers and signals from firing for longer than this. */
const LONGEST_TURN_MS = 10;
const COMMIT = { name: "commit" };

export function nodeError(error: unknown, { name, path, dest }: Omit<Call, "run">): unknown {
  if (!(error instanceof FsError)) return error;
  const { code } = error;
  const cause = error.message === code ? describeErrno(code) : error.message;
  const names = [path, dest].filter((given) => given !== undefined).map((given) => `'${given}'`);
  return Object.assign(
    new Error(`${code}: ${cause}, ${name} ${names.join(" -> ")}`.trim()),
    { errno: -ERRNO[code], code, syscall: name },
    path && { path: path.toString() },
    dest && { dest: dest.toString() },
  );
}

export class Session {
  readonly watchers: Watchers;
  readonly anchors: Anchors;
  private readonly paths: PathCache;
  private readonly files = new Map<number, OpenFile>();
  private nextDescriptor = FIRST_DESCRIPTOR;
  private readonly calls: Lock;
  private closing: Promise<void> | undefined;
  private turnEnds = 0;
  private postponed: (() => void)[] = [];

  constructor(
    readonly volume: Volume,
    private readonly onClose = () => {},
  ) {
    this.watchers = new Watchers(volume);
    this.anchors = new Anchors(volume);
    this.paths = new PathCache(volume);
    this.calls = new Lock(volume.scheduler, "the calls under way");
  }

  addFile(file: OpenFile): number {
    this.files.set(this.nextDescriptor, file);
    return this.nextDescriptor++;
  }

  inodeAt(fd: number): number | undefined {
    return this.files.get(fd)?.number;
  }

  /** The file stays for as long as the walk, even if it is closed meanwhile. */
  fileAt(fd: number, walk: Walk): OpenFile {
    const file = this.files.get(fd);
    if (!file) throw new FsError("EBADF");
    walk.keep(file.number);
    return file;
  }

  closeFile(fd: number): void {
    const file = this.files.get(fd);
    if (!file) throw new FsError("EBADF");
    this.files.delete(fd);
    file.close();
  }

  /** The synchronous form. */
  now<T>(call: Call<T>): T {
    const { scheduler, writeBehind } = this.volume;
    try {
      const result = this.tryAtOnce(call) ?? scheduler.runNow(call, this.perform(call));
      if (writeBehind?.isDue(monotonicNow())) this.commitNow();
      return result;
    } catch (error) {
      throw nodeError(error, call);
    }
  }

  promise<T>(call: Call<T>): Promise<T> {
    const known = call.shortcut && monotonicNow() < this.turnEnds && this.tryAtOnce(call);
    if (known) return Promise.resolve(known);
    return new Promise((resolve, reject) =>
      this.volume.scheduler.spawn(
        call,
        this.perform(call),
        (result) => this.answer(resolve, result),
        (error) => this.answer(reject, nodeError(error, call)),
      ),
    );
  }

  /** The volume reports a failure itself, and so does the next call that changes it. */
  commitNow(): void {
    const { scheduler, disk } = this.volume;
    if (!disk.transactions.writable || !disk.transactions.hasChanges) return;
    try {
      scheduler.runNow(COMMIT, this.volume.sync());
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
    }
  }

  close(): Promise<void> {
    this.closing ??= this.volume.run(this.shutDown(), "close");
    return this.closing;
  }

  private *shutDown(): Thread<void> {
    yield* this.calls.acquire();
    this.calls.release();
    for (const watcher of this.watchers.all) watcher.close();
    this.volume.releaseAll();
    try {
      yield* this.volume.close();
    } finally {
      this.onClose();
    }
  }

  private tryAtOnce<T>({ shortcut, path }: Call<T>): T | undefined {
    if (!shortcut || !this.calls.isFree || this.closing) return undefined;
    return tryShortcut(this.volume, this.paths, path!, shortcut);
  }

  private *perform<T>(call: Call<T>): Thread<T> {
    if (this.closing) throw new FsError("EBADF", "the volume is closed");
    if (!this.calls.tryAcquire(!call.runsAlone)) yield* this.calls.acquire(!call.runsAlone);
    const walk = new Walk(this.volume, call.workingDirectory?.number, this.watchers, this.paths);
    walk.begin();
    try {
      return yield* call.run(walk);
    } finally {
      walk.end();
      this.calls.release();
    }
  }

  /** Settles a promise: at once, or after the event loop has had a turn if one is overdue. */
  private answer<T>(settle: (value: T) => void, value: T): void {
    if (monotonicNow() < this.turnEnds) settle(value);
    else if (this.postponed.push(() => settle(value)) === 1) setImmediate(() => this.beginTurn());
  }

  private beginTurn(): void {
    this.turnEnds = monotonicNow() + LONGEST_TURN_MS;
    for (const answer of this.postponed.splice(0)) answer();
  }
}
