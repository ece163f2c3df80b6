/** The calls of `node:fs` that make, list and remove directories. */
import { constants } from "node:os";
import { isOrdinaryName } from "../../format/directory-node.js";
import { isDirectory, TYPE } from "../../format/inode.js";
import { errnoOf, FsError } from "../../os/errors.js";
import type { Thread } from "../../threads/thread.js";
import { makeDirectories, removeTree, sortedEntries, Visited } from "../tree.js";
import { existing, joinPath, type Walk } from "../walk.js";
import * as argument from "./arguments.js";
import { Dir } from "./dir.js";
import { onPath } from "./path-calls.js";
import { direntOf } from "./stats.js";

const TEMP_LETTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
const TEMP_SUFFIX = Buffer.from("XXXXXX");
const { toPath, toOptions, toInteger, UMASK } = argument;

function* list(walk: Walk, path: Buffer, { recursive, withFileTypes, encoding }: argument.Options) {
  const results: unknown[] = [];
  const visited = new Visited();
  const pending: Buffer[] = [Buffer.alloc(0)];
  for (const prefix of pending) {
    const where = prefix.length > 0 ? joinPath(path, prefix) : path;
    const directory = yield* walk.resolve(where, { follow: true });
    if (!visited.isNew(directory)) continue;
    const parentPath = where.toString();
    for (const { name, type } of yield* sortedEntries(walk.volume, directory.number)) {
      const relative = prefix.length > 0 ? joinPath(prefix, name) : name;
      const text = argument.encoded(withFileTypes ? name : relative, encoding ?? "utf8");
      results.push(withFileTypes ? direntOf(text, parentPath, type) : text);
      if (recursive && type === TYPE.directory) pending.push(relative);
    }
  }
  return results;
}

function* opendir(walk: Walk, path: Buffer, { recursive, encoding }: argument.Options) {
  const entries = yield* list(walk, path, { recursive, encoding, withFileTypes: true });
  return new Dir(path.toString(), entries as ReturnType<typeof direntOf>[]);
}

function* mkdir(walk: Walk, path: Buffer, mode: number, isRecursive: boolean) {
  if (isRecursive) return (yield* makeDirectories(walk, path, mode, UMASK))?.toString();
  yield* walk.mkdir(path, mode, UMASK);
  return undefined;
}

function* mkdtemp(walk: Walk, template: Buffer, { encoding }: argument.Options) {
  for (;;) {
    const noise = [...walk.volume.disk.environment.random(TEMP_SUFFIX.length)];
    const path = Buffer.from(template);
    const suffix = noise.map((byte) => TEMP_LETTERS[byte % TEMP_LETTERS.length]).join("");
    path.write(suffix, path.length - suffix.length);
    try {
      yield* walk.mkdir(path, 0o700);
      return argument.encoded(path, encoding ?? "utf8");
    } catch (error) {
      if (errnoOf(error) !== "EEXIST") throw error;
    }
  }
}

function* rm(walk: Walk, path: Buffer, isRecursive: boolean, isForced: boolean): Thread<void> {
  try {
    const found = yield* walk.find(path, { follow: false });
    if (isDirectory(existing(found)) && !isRecursive) {
      const message = `Path is a directory: rm returned EISDIR (is a directory) ${path}`;
      const details = { errno: constants.errno.EISDIR, syscall: "rm", path: path.toString() };
      const info = { ...details, code: "EISDIR", message: "is a directory" };
      throw Object.assign(argument.codedError("ERR_FS_EISDIR", message), details, { info });
    }
    if (!isOrdinaryName(found.name)) throw new FsError("EINVAL");
    yield* removeTree(walk, found);
  } catch (error) {
    if (!isForced || errnoOf(error) !== "ENOENT") throw error;
  }
}

function* rmdir(walk: Walk, path: Buffer, isRecursive: boolean): Thread<void> {
  const isTree = isRecursive && isDirectory(yield* walk.resolve(path, { follow: false }));
  yield* isTree ? rm(walk, path, true, false) : walk.remove(path, "directory");
}

function removalOptions(given: unknown): argument.Options {
  const options = argument.toObject(given);
  argument.toSwitch(options, "recursive");
  if ("retryDelay" in options)
    toInteger(options.retryDelay, "options.retryDelay", 0, argument.INT32_MAX);
  if ("maxRetries" in options) toInteger(options.maxRetries, "options.maxRetries", 0, 2 ** 32 - 1);
  return options;
}

export const DIRECTORY_CALLS = {
  mkdir(path: unknown, given?: unknown) {
    const isMode = typeof given === "number" || typeof given === "string";
    const { mode, recursive = false } = ((isMode ? { mode: given } : given) ||
      {}) as argument.Options;
    const bytes = toPath(path);
    const isRecursive = argument.toBoolean(recursive, "options.recursive");
    return onPath("mkdir", bytes, mkdir, argument.toMode(mode ?? 0o777) & 0o1777, isRecursive);
  },

  mkdtemp(prefix: unknown, given?: unknown) {
    const options = toOptions(given);
    return onPath(
      "mkdtemp",
      Buffer.concat([toPath(prefix, "prefix"), TEMP_SUFFIX]),
      mkdtemp,
      options,
    );
  },

  readdir(path: unknown, given?: unknown) {
    const options = toOptions(given);
    const bytes = toPath(path);
    argument.toBoolean(options.recursive ?? false, "options.recursive");
    return onPath("scandir", bytes, list, options);
  },

  opendir(path: unknown, given?: unknown) {
    const call = onPath("opendir", toPath(path), opendir, toOptions(given));
    const options = toOptions(given);
    if ("bufferSize" in options)
      toInteger(options.bufferSize, "options.bufferSize", 1, 2 ** 32 - 1);
    return call;
  },

  rmdir: (path: unknown, given?: unknown) =>
    onPath("rmdir", toPath(path), rmdir, removalOptions(given).recursive === true),

  rm(path: unknown, given?: unknown) {
    const bytes = toPath(path);
    const options = removalOptions(given);
    return onPath(
      "lstat",
      bytes,
      rm,
      options.recursive === true,
      argument.toSwitch(options, "force"),
    );
  },
};
