/** The synchronous calls and the `promises` of `node:fs`, made from each call's one thread. */
import type { Call, Session } from "../session.js";
import * as argument from "./arguments.js";
import { type Family, runAsync, runSync } from "./coroutines.js";
import { cp } from "./cp.js";
import { descriptorCalls, flushOf } from "./descriptor-calls.js";
import { Dir } from "./dir.js";
import { directoryCalls } from "./directory-calls.js";
import { FileHandle, type Promised } from "./file-handle.js";
import { glob } from "./glob.js";
import { pathCalls } from "./path-calls.js";
import type { Platform } from "./platform.js";

type Calls = Record<string, (...args: unknown[]) => Call>;

/** Where the options stand in the calls that a signal can abort. */
const SIGNAL_AT: Record<string, number> = {
  readFile: 1,
  writeFile: 2,
  appendFile: 2,
  stat: 1,
  lstat: 1,
  fstat: 1,
};

export function mapped<A, B>(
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

/** The calls that are one thread each, in three forms. */
function formsOver(platform: Platform, session: Session) {
  const onPaths = { ...pathCalls(platform, session.volume), ...directoryCalls(platform) };
  const calls = (isAbortable: boolean) =>
    ({ ...onPaths, ...descriptorCalls(platform, session, { isAbortable }) }) as unknown as Calls;
  const now: Family = mapped(
    calls(false),
    (call) =>
      (...args: unknown[]) =>
        session.now(call(...args)),
  );
  const start = starters(session, calls(true));
  return { now, start, later: mapped(start, rejecting), pathCallNames: Object.keys(onPaths) };
}

/** `members` are those of the module. Callback forms can be made from `start`. */
export function familiesOver(
  platform: Platform,
  session: Session,
  newHandle = (fd: number, calls: Promised) => new FileHandle(fd, calls),
) {
  const { now, start, later, pathCallNames } = formsOver(platform, session);
  // `cp` and `glob` pass on names that they have found, in which a backslash separates nothing.
  const literal = platform.backslashSeparates
    ? formsOver({ ...platform, backslashSeparates: false }, session)
    : { now, later };
  for (const [name, coroutine] of Object.entries({ cp, glob })) {
    now[name] = (first, second, third) =>
      runSync<unknown>(coroutine(platform, literal.now, first, second, third));
    start[name] = (first, second, third) =>
      runAsync<unknown>(coroutine(platform, literal.later, first, second, third));
    later[name] = rejecting(start[name]);
  }
  later.writeFile = takingChunks(later, "writeFile");
  later.appendFile = takingChunks(later, "appendFile");
  Object.assign(now.realpath!, { native: now.realpath });

  const onHandleOrPath = (name: "readFile" | "writeFile" | "appendFile") =>
    rejecting((file, second, third) => {
      if (file instanceof FileHandle) return file[name](second, third);
      return later[name]!(
        typeof file === "number" ? argument.toPath(platform, file) : file,
        second,
        third,
      );
    });
  const existsSync = (path: unknown): boolean => {
    try {
      return now.stat!(path, { throwIfNoEntry: false }) !== undefined;
    } catch {
      return false;
    }
  };
  const disposable = (family: Family, dispose: symbol, path: unknown) => {
    const remove = () => family.rm!(path, { recursive: true, force: true });
    return { path, remove, [dispose]: remove };
  };

  const promises = {
    ...Object.fromEntries(pathCallNames.map((name) => [name, later[name]!])),
    constants: platform.constants,
    open: async (...args: unknown[]) => newHandle((await later.open!(...args)) as number, later),
    readFile: onHandleOrPath("readFile"),
    writeFile: onHandleOrPath("writeFile"),
    appendFile: onHandleOrPath("appendFile"),
    cp: later.cp!,
    mkdtempDisposable: async (...args: unknown[]) =>
      disposable(later, Symbol.asyncDispose, await later.mkdtemp!(...args)),
    lchmod: () =>
      Promise.reject(argument.codedError("ERR_METHOD_NOT_IMPLEMENTED", "Linux has no lchmod")),
    async *glob(...args: unknown[]) {
      yield* (await later.glob!(...args)) as unknown[];
    },
  };
  const { constants, Dirent, Stats } = platform;
  const members = {
    ...Object.fromEntries(Object.entries(now).map(([name, call]) => [`${name}Sync`, call])),
    ...{ Dir, Dirent, Stats, constants, existsSync, promises },
    mkdtempDisposableSync: (...args: unknown[]) =>
      disposable(now, Symbol.dispose, now.mkdtemp!(...args)),
  };
  return { members, start };
}
