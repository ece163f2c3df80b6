/** An object like `node:fs`, with the three forms of each call made from its one thread. */

import fs from "node:fs";
import { promisify } from "node:util";
import * as argument from "../api/fs/arguments.js";
import { type Family, runAsync, runSync } from "../api/fs/coroutines.js";
import { cp } from "../api/fs/cp.js";
import { descriptorCalls, flushOf } from "../api/fs/descriptor-calls.js";
import { Dir } from "../api/fs/dir.js";
import { DIRECTORY_CALLS } from "../api/fs/directory-calls.js";
import { FileHandle, type Promised, readArguments } from "../api/fs/file-handle.js";
import { glob } from "../api/fs/glob.js";
import { PATH_CALLS } from "../api/fs/path-calls.js";
import type { Call, Session } from "../api/session.js";
import { nextTick } from "../threads/timers.js";
import { StreamingHandle } from "./streaming-handle.js";
import { streamsOver } from "./streams.js";
import { watchCalls } from "./watch.js";

type Calls = Record<string, (...args: unknown[]) => Call>;

/** The calls whose callback also gets their buffer, and what `promisify` names the two results. */
const WITH_BUFFER: Record<string, [count: string, buffer: string]> = {
  read: ["bytesRead", "buffer"],
  write: ["bytesWritten", "buffer"],
  readv: ["bytesRead", "buffers"],
  writev: ["bytesWritten", "buffers"],
};
/** Where the options stand in the calls that a signal can abort. */
const SIGNAL_AT: Record<string, number> = {
  readFile: 1,
  writeFile: 2,
  appendFile: 2,
  stat: 1,
  lstat: 1,
  fstat: 1,
};

function mapped<A, B>(
  calls: Record<string, A>,
  make: (call: A, name: string) => B,
): Record<string, B> {
  return Object.fromEntries(Object.entries(calls).map(([name, call]) => [name, make(call, name)]));
}

/** Calls that throw at once for a wrong argument, and otherwise return a promise. */
function starters(session: Session, calls: Calls): Promised {
  return mapped(calls, (call, name) => {
    const [isStat, signalAt] = [/^l?stat$/.test(name), SIGNAL_AT[name]];
    return (...args: unknown[]) => {
      const signal = signalAt ? (args[signalAt] as argument.Options)?.signal : undefined;
      // Only the synchronous forms of these know `throwIfNoEntry`.
      if (isStat && args[1]) args[1] = { bigint: (args[1] as argument.Options).bigint };
      const checked = call(...args);
      if (!signal) return session.promise(checked);
      if (signal.aborted) return Promise.reject(argument.abortError(signal));
      return session.promise(checked).then((result) => {
        argument.checkNotAborted(signal);
        return result;
      });
    };
  });
}

function rejecting(start: Promised[string]): Promised[string] {
  return (...args) => {
    try {
      return start(...args);
    } catch (error) {
      return Promise.reject(error);
    }
  };
}

function withCallback(start: Promised[string], name: string) {
  const form = (...given: unknown[]): void => {
    const at = given.findLastIndex((value) => value !== undefined);
    const isOptional = name === "close" && given[1] === undefined;
    const callback = isOptional ? () => {} : argument.toFunction(given[at], "cb");
    const args = isOptional ? given : given.slice(0, at);
    if (name === "read") args.splice(1, args.length, ...readArguments(args.slice(1)));
    // The callback runs outside the promise, so that what it throws is an uncaught exception.
    start(...args).then(
      (result) =>
        nextTick(
          callback,
          null,
          ...(result === undefined ? [] : [result]),
          ...(name in WITH_BUFFER ? [args[1]] : []),
        ),
      (error) => nextTick(callback, error, ...(name in WITH_BUFFER ? [0, args[1]] : [])),
    );
  };
  const [count, buffer] = WITH_BUFFER[name] ?? [];
  if (!count || !buffer) return form;
  const promised = (...args: unknown[]) =>
    new Promise((done, fail) =>
      form(...args, (error: unknown, ...results: unknown[]) =>
        error ? fail(error) : done({ [count]: results[0], [buffer]: results[1] }),
      ),
    );
  return Object.assign(form, { [promisify.custom]: promised });
}

/** The promise forms of `writeFile` and `appendFile` also take what can be iterated. */
function takingChunks(calls: Promised, name: "writeFile" | "appendFile"): Promised[string] {
  const whole = calls[name]!;
  const inChunks = async (file: unknown, chunks: Iterable<unknown>, given: unknown) => {
    const options = argument.toOptions(given);
    const { flag, mode, encoding, signal } = options;
    const flush = flushOf(options);
    argument.checkNotAborted(signal);
    const fd =
      typeof file === "number"
        ? file
        : await calls.open!(file, flag || (name === "writeFile" ? "w" : "a"), mode);
    try {
      for await (const chunk of chunks) await whole(fd, chunk, { encoding, signal });
      if (flush) await calls.fsync!(fd);
      argument.checkNotAborted(signal);
    } finally {
      if (fd !== file) await calls.close!(fd);
    }
  };
  return (file, data, options) => {
    const isObject = typeof data === "object" && data !== null && !ArrayBuffer.isView(data);
    const isIterable = isObject && (Symbol.iterator in data || Symbol.asyncIterator in data);
    return isIterable
      ? inChunks(file, data as Iterable<unknown>, options)
      : whole(file, data, options);
  };
}

export function nodeFsOver(session: Session) {
  const onPaths = { ...PATH_CALLS, ...DIRECTORY_CALLS };
  const calls = (isAbortable: boolean) =>
    ({ ...onPaths, ...descriptorCalls(session, { isAbortable }) }) as unknown as Calls;
  const now: Family = mapped(
    calls(false),
    (call) =>
      (...args: unknown[]) =>
        session.now(call(...args)),
  );
  const start = starters(session, calls(true));
  const later = mapped(start, rejecting);
  for (const [name, coroutine] of Object.entries({ cp, glob })) {
    now[name] = (first, second, third) => runSync<unknown>(coroutine(now, first, second, third));
    start[name] = (first, second, third) =>
      runAsync<unknown>(coroutine(later, first, second, third));
    later[name] = rejecting(start[name]);
  }
  later.writeFile = takingChunks(later, "writeFile");
  later.appendFile = takingChunks(later, "appendFile");

  const callbacks = mapped(start, withCallback);
  const streams = streamsOver((): object => module);
  const { changes, ...watching } = watchCalls(session);
  const onHandleOrPath = (name: "readFile" | "writeFile" | "appendFile") =>
    rejecting((file, second, third) => {
      if (file instanceof FileHandle) return file[name](second, third);
      return later[name]!(typeof file === "number" ? argument.toPath(file) : file, second, third);
    });
  const existsSync = (path: unknown): boolean => {
    try {
      return now.stat!(path, { throwIfNoEntry: false }) !== undefined;
    } catch {
      return false;
    }
  };
  const isThere = (path: unknown) =>
    later.access!(path).then(
      () => true,
      () => false,
    );
  const exists = (path: unknown, given: unknown): void => {
    const callback = argument.toFunction(given, "cb");
    void isThere(path).then((result) => nextTick(callback, result));
  };
  const openAsBlob = (path: unknown, given?: unknown) => {
    const type = argument.toObject(given).type || "";
    if (typeof type !== "string") throw argument.wrongType("options.type", "a string", type);
    if (!existsSync(argument.toPath(path))) throw argument.wrongValue("path", path);
    return later.readFile!(path).then((bytes) => new Blob([bytes as Buffer], { type }));
  };
  const disposable = (family: Family, dispose: symbol, path: unknown) => {
    const remove = () => family.rm!(path, { recursive: true, force: true });
    return { path, remove, [dispose]: remove };
  };
  for (const realpath of [now.realpath!, callbacks.realpath!])
    Object.assign(realpath, { native: realpath });

  const promises = {
    ...mapped(onPaths, (_, name) => later[name]!),
    constants: fs.constants,
    open: async (...args: unknown[]) =>
      new StreamingHandle((await later.open!(...args)) as number, later, streams),
    readFile: onHandleOrPath("readFile"),
    writeFile: onHandleOrPath("writeFile"),
    appendFile: onHandleOrPath("appendFile"),
    cp: later.cp!,
    mkdtempDisposable: async (...args: unknown[]) =>
      disposable(later, Symbol.asyncDispose, await later.mkdtemp!(...args)),
    watch: changes,
    lchmod: () =>
      Promise.reject(argument.codedError("ERR_METHOD_NOT_IMPLEMENTED", "Linux has no lchmod")),
    async *glob(...args: unknown[]) {
      yield* (await later.glob!(...args)) as unknown[];
    },
  };
  const { F_OK, R_OK, W_OK, X_OK } = fs.constants;
  const module = {
    ...callbacks,
    ...Object.fromEntries(Object.entries(now).map(([name, call]) => [`${name}Sync`, call])),
    ...streams,
    ...watching,
    ...{ Dir, Dirent: fs.Dirent, Stats: fs.Stats, constants: fs.constants, F_OK, R_OK, W_OK, X_OK },
    existsSync,
    mkdtempDisposableSync: (...args: unknown[]) =>
      disposable(now, Symbol.dispose, now.mkdtemp!(...args)),
    exists: Object.assign(exists, { [promisify.custom]: isThere }),
    openAsBlob,
    promises,
  };
  return module;
}
