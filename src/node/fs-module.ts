/** An object like `node:fs`: the portable calls, with callbacks, streams and watchers added. */

import fs from "node:fs";
import { promisify } from "node:util";
import * as argument from "../api/fs/arguments.js";
import { familiesOver, mapped } from "../api/fs/families.js";
import { type Promised, readArguments } from "../api/fs/file-handle.js";
import type { Session } from "../api/session.js";
import { nextTick } from "../threads/timers.js";
import { NODE_PLATFORM } from "./platform.js";
import { StreamingHandle } from "./streaming-handle.js";
import { streamsOver } from "./streams.js";
import { watchCalls } from "./watch.js";

/** The calls whose callback also gets their buffer, and what `promisify` names the two results. */
const WITH_BUFFER: Record<string, [count: string, buffer: string]> = {
  read: ["bytesRead", "buffer"],
  write: ["bytesWritten", "buffer"],
  readv: ["bytesRead", "buffers"],
  writev: ["bytesWritten", "buffers"],
};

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

export function nodeFsOver(session: Session) {
  const streams = streamsOver((): object => module);
  const { members, start } = familiesOver(
    NODE_PLATFORM,
    session,
    (fd, calls) => new StreamingHandle(fd, calls, streams),
  );
  const callbacks = mapped(start, withCallback);
  Object.assign(callbacks.realpath!, { native: callbacks.realpath });
  const { changes, ...watching } = watchCalls(NODE_PLATFORM, session);
  const isThere = (path: unknown) =>
    (members.promises as unknown as Promised).access!(path).then(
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
    if (!members.existsSync(argument.toPath(NODE_PLATFORM, path)))
      throw argument.wrongValue("path", path);
    return members.promises.readFile(path).then((bytes) => new Blob([bytes as Buffer], { type }));
  };

  const { F_OK, R_OK, W_OK, X_OK } = fs.constants;
  const module = {
    ...callbacks,
    ...members,
    ...streams,
    ...watching,
    ...{ F_OK, R_OK, W_OK, X_OK },
    exists: Object.assign(exists, { [promisify.custom]: isThere }),
    openAsBlob,
    promises: { ...members.promises, watch: changes },
  };
  return module;
}
