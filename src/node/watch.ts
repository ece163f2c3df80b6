/**
 * `watch` and `watchFile`. Only the library changes an open volume, so it knows of every change.
 */

import { EventEmitter, on } from "node:events";
import { posix } from "node:path";
import { NOWHERE } from "../api/anchors.js";
import * as argument from "../api/fs/arguments.js";
import { onPath, pathCalls } from "../api/fs/path-calls.js";
import type { Platform, Stats } from "../api/fs/platform.js";
import { statsOf, widened } from "../api/fs/stats.js";
import type { Session } from "../api/session.js";
import { componentsOf, joinPath, type Walk } from "../api/walk.js";
import type { Watcher } from "../api/watchers.js";
import { errnoOf } from "../device/errors.js";
import { blankInode } from "../format/inode.js";
import type { Thread } from "../threads/thread.js";
import { clearInterval, nextTick, setInterval } from "../threads/timers.js";

const POLL_MS = 5007;
const NEVER = 2 ** 31 - 1;

/** Keeps the process alive, unless told not to, until it is closed or its volume is. */
class FSWatcher extends EventEmitter {
  readonly #timer: NodeJS.Timeout;
  readonly #session: Session;
  readonly #watcher: Watcher;
  readonly #forgetSignal: (() => void) | undefined;

  constructor(
    session: Session,
    options: argument.Options,
    number: number,
    notify: Watcher["notify"],
    poll?: () => void,
  ) {
    super();
    this.#session = session;
    this.#timer = setInterval(poll ?? (() => {}), poll ? Number(options.interval) : NEVER);
    this.#watcher = {
      anchor: session.anchors.add(number),
      isRecursive: options.recursive === true,
      notify,
      close: () => this.close(),
    };
    session.watchers.all.add(this.#watcher);
    if (options.persistent === false) this.unref();
    const { signal } = options;
    const { close } = this.#watcher;
    signal?.addEventListener("abort", close, { once: true });
    if (signal) this.#forgetSignal = () => signal.removeEventListener("abort", close);
    if (signal?.aborted) close();
  }

  /** Emits once the thread that made the change has let go. */
  announce(...args: unknown[]): void {
    nextTick(() => this.#session.watchers.all.has(this.#watcher) && this.emit("change", ...args));
  }

  close(): void {
    if (!this.#session.watchers.all.delete(this.#watcher)) return;
    clearInterval(this.#timer);
    this.#forgetSignal?.();
    this.#session.anchors.remove(this.#watcher.anchor);
    nextTick(() => this.emit("close"));
  }

  ref(): this {
    this.#timer.ref();
    return this;
  }

  unref(): this {
    this.#timer.unref();
    return this;
  }
}

export function watchCalls(platform: Platform, session: Session) {
  const { stat } = pathCalls(platform, session.volume);
  /** Two spellings of a path share one poller. */
  const keyOf = (path: unknown) =>
    posix.resolve("/", argument.toPath(platform, path).toString("latin1"));
  const polled = new Map<string, FSWatcher>();

  function* start(walk: Walk, path: Buffer, options: argument.Options): Thread<FSWatcher> {
    const { number } = yield* walk.resolve(path, { follow: true });
    const itself = componentsOf(path).at(-1) ?? path;
    const watcher: FSWatcher = new FSWatcher(session, options, number, (event, names) => {
      const name = names.length > 0 ? names.reduce(joinPath) : itself;
      watcher.announce(event, argument.encoded(name, options.encoding ?? "utf8"));
    });
    return watcher;
  }

  function watch(
    path: unknown,
    given?: unknown,
    listener = typeof given === "function" ? given : undefined,
  ) {
    const options = argument.toOptions(given);
    for (const name of ["recursive", "persistent"])
      argument.toBoolean(options[name] ?? false, `options.${name}`);
    const notify = listener ? argument.toFunction(listener, "listener") : undefined;
    const bytes = argument.toPath(platform, path);
    try {
      const watcher = session.now(onPath("watch", bytes, start, options));
      return notify ? watcher.on("change", notify) : watcher;
    } catch (error) {
      throw errnoOf(error) ? Object.assign(error as Error, { filename: bytes.toString() }) : error;
    }
  }

  async function* changes(path: unknown, given?: unknown) {
    const { signal } = argument.toOptions(argument.toObject(given));
    argument.checkNotAborted(signal);
    const watcher = watch(path, given);
    try {
      for await (const [eventType, filename] of on(watcher, "change", {
        signal,
        close: ["close"],
      })) {
        argument.checkNotAborted(signal);
        yield { eventType, filename };
      }
    } finally {
      watcher.close();
    }
  }

  function watchFile(path: unknown, given: unknown, listener = given) {
    const key = keyOf(path);
    const options = typeof given === "object" && given ? (given as argument.Options) : {};
    const notify = argument.toFunction(listener, "listener");
    const { bigint, persistent, interval = POLL_MS } = options;
    argument.toInteger(interval, "interval", 0, 2 ** 32 - 1);
    const nothing = {
      ...blankInode(0, { mode: 0, uid: 0, gid: 0 }, { sec: 0, nsec: 0 }),
      links: 0,
    };
    // Whatever keeps the path from being examined, a loop of links too, makes the file absent.
    const look = (): Stats => {
      try {
        return session.now(stat(path, { bigint }))!;
      } catch (error) {
        if (!errnoOf(error)) throw error;
        const zeroes = statsOf(platform, session.volume, nothing, bigint);
        return Object.assign(zeroes, widened({ blksize: 0 }, bigint));
      }
    };
    if (!polled.has(key)) {
      let previous = look();
      const watcher: FSWatcher = new FSWatcher(
        session,
        { persistent, interval: Math.min(interval as number, NEVER) },
        NOWHERE,
        () => {},
        () => {
          const current = look();
          const fields = ["ino", "size", "mode", "mtimeMs", "ctimeMs"] as const;
          if (fields.some((name) => current[name] !== previous[name]))
            watcher.announce(current, previous);
          previous = current;
        },
      );
      if (!previous.ino) watcher.announce(previous, previous);
      watcher.once("close", () => watcher.emit("stop"));
      polled.set(key, Object.assign(watcher, { stop: () => unwatchFile(path) }));
    }
    return polled.get(key)!.on("change", notify);
  }

  function unwatchFile(path: unknown, listener?: (...args: unknown[]) => void): void {
    const key = keyOf(path);
    const watcher = polled.get(key);
    if (listener) watcher?.off("change", listener);
    if (listener && watcher?.listenerCount("change")) return;
    watcher?.close();
    polled.delete(key);
  }

  return { watch, changes, watchFile, unwatchFile };
}
