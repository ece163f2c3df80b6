/**
 * A volume as the library hands it out. It has all of its `fs`, and a call that Node has in both
 * families returns a promise unless it is given a callback. Its functions need no `this`.
 */

import { PintosProcess } from "../api/process.js";
import { FIRST_DESCRIPTOR, type Session } from "../api/session.js";
import { snapshotsOver } from "../api/snapshots.js";
import { traceVolume } from "../tools/trace/tracer.js";
import { nodeFsOver } from "./fs-module.js";
import { NODE_PLATFORM } from "./platform.js";
import type { FileSystem } from "./types.js";

type Form = (...args: unknown[]) => unknown;

export function fileSystemOver(session: Session): FileSystem {
  const { volume } = session;
  const fs = nodeFsOver(session);
  const callbacks = fs as unknown as Record<string, Form>;
  const eitherForm = Object.entries(fs.promises as unknown as Record<string, Form>)
    .filter(([name]) => name !== "watch" && typeof callbacks[name] === "function")
    .map(([name, promised]) => {
      const form: Form = (...args) =>
        typeof args[args.length - 1] === "function" ? callbacks[name]!(...args) : promised(...args);
      return [name, Object.assign(form, callbacks[name])];
    });
  const own = {
    fs,
    snapshots: snapshotsOver(NODE_PLATFORM, session),
    startProcess: () => new PintosProcess(session),
    statistics: () => volume.disk.monitor.statistics(),
    resetStatistics: () =>
      session.promise({ name: "fsync", run: () => volume.disk.resetStatistics() }),
    sync: () => session.promise({ name: "fsync", run: () => volume.sync() }),
    trace: (listener: Parameters<FileSystem["trace"]>[0]) => traceVolume(volume, listener),
    // An exit code or a signal's number may come along when this is given as a listener.
    close: (...args: unknown[]) =>
      typeof args[0] === "number" && args[0] >= FIRST_DESCRIPTOR
        ? callbacks.close!(...args)
        : session.close(),
    [Symbol.asyncDispose]: () => session.close(),
  };
  // Node's overloads tie each result's type to the options, which one signature cannot say.
  return { ...fs, ...Object.fromEntries(eitherForm), ...own } as unknown as FileSystem;
}
