/**
 * `watch` and `watchFile`. Only the library changes an open volume, so it knows of every change.
 */

import { EventEmitter, on } from "node:events";
import type { Stats } from "node:fs";
import { blankInode } from "../../format/inode.js";
import { clearInterval, nextTick, setInterval } from "../../threads/clock.js";
import type { Thread } from "../../threads/thread.js";
import type { Session } from "../session.js";
import { componentsOf, joinPath, type Walk } from "../walk.js";
import type { Watcher } from "../watchers.js";
import * as argument from "./arguments.js";
import { onPath, PATH_CALLS } from "./path-calls.js";
import { statsOf } from "./stats.js";

const POLL_MS = 5007;
const NEVER = 2 ** 31 - 1;

/** Keeps the process alive, unless told not to, until it is closed or its volume is. */
class FSWatcher extends EventEmitter {
  readonly #timer: NodeJS.Timeout;
  readonly #session: Session;
  readonly #watcher: Watcher;

  constructor(
    session: Session,
    options: argument.Options,
    number: number,
    hear: Watcher["hear"],
    poll?: () => void,
  ) {
    super();
    this.#session = session;
    this.#timer = setInterval(
      poll ?? (() => {}),
      poll ? Number(options.interval ?? POLL_MS) : NEVER,
    );
    this.#watcher = {
      number,
      isRecursive: options.recursive === true,
      hear,
      close: () => this.close(),
    };
    session.watchers.all.add(this.#watcher);
    if (number) session.volume.inodes.retain(number);
    if (options.persistent === false) this.unref();
    if (options.signal?.aborted) this.close();
    options.signal?.addEventListener("abort", () => this.close(), { once: true });
  }

  /** Emits once the thread that made the change has let go. */
  announce(...args: unknown[]): void {
    nextTick(() => this.#session.watchers.all.has(this.#watcher) && this.emit("change", ...args));
  }

  close(): void {
    if (!this.#session.watchers.all.delete(this.#watcher)) return;
    clearInterval(this.#timer);
    if (this.#watcher.number) this.#session.volume.inodes.release(this.#watcher.number);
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

export function watchCalls(session: Session) {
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
    const watcher = session.now(onPath("watch", argument.toPath(path), start, options));
    return listener ? watcher.on("change", argument.toFunction(listener, "listener")) : watcher;
  }

  async function* changes(path: unknown, given?: unknown) {
    const { signal } = argument.toOptions(argument.toObject(given));
    if (signal?.aborted) throw argument.abortError(signal);
    const watcher = watch(path, given);
    try {
      for await (const [eventType, filename] of on(watcher, "change", {
        signal,
        close: ["close"],
      })) {
        yield { eventType, filename };
      }
    } finally {
      watcher.close();
    }
  }

  function watchFile(path: unknown, given: unknown, listener = given) {
    const key = argument.toPath(path).toString("latin1");
    const options = typeof given === "object" && given ? (given as argument.Options) : {};
    const hear = argument.toFunction(listener, "listener");
    const nothing = {
      ...blankInode(0, { mode: 0, uid: 0, gid: 0 }, { sec: 0, nsec: 0 }),
      links: 0,
    };
    const look = (): Stats =>
      session.now(PATH_CALLS.stat(path, { bigint: options.bigint, throwIfNoEntry: false })) ??
      statsOf(session.volume, nothing, options.bigint);
    if (!polled.has(key)) {
      let previous = look();
      const watcher: FSWatcher = new FSWatcher(
        session,
        options,
        0,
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
      polled.set(key, watcher);
    }
    return polled.get(key)!.on("change", hear);
  }

  function unwatchFile(path: unknown, listener?: (...args: unknown[]) => void): void {
    const key = argument.toPath(path).toString("latin1");
    const watcher = polled.get(key);
    if (listener) watcher?.off("change", listener);
    if (listener && watcher?.listenerCount("change")) return;
    watcher?.close();
    polled.delete(key);
  }

  return { watch, changes, watchFile, unwatchFile };
}
