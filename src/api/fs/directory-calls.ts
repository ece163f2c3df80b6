/** The calls of `node:fs` that make, list and remove directories. */

import { errnoOf, FsError } from "../../device/errors.js";
import { isOrdinaryName } from "../../format/directory-node.js";
import { isDirectory, TYPE } from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import { makeDirectories, removeTree, sortedEntries, Visited } from "../tree.js";
import { existing, joinPath, type Walk } from "../walk.js";
import * as argument from "./arguments.js";
import { Dir } from "./dir.js";
import { onPath } from "./path-calls.js";
import type { Platform } from "./platform.js";
import * as posix from "./posix-path.js";
import { direntOf } from "./stats.js";

const TEMP_LETTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
const TEMP_SUFFIX = Buffer.from("XXXXXX");
const { toOptions, toInteger, UMASK } = argument;

/** Node hands a directory's path back as it got it, but for a URL. */
function asGiven(given: unknown, path: Buffer): string | Buffer {
  return ArrayBuffer.isView(given) ? path : path.toString();
}

function* list(
  walk: Walk,
  path: Buffer,
  platform: Platform,
  top: string | Buffer,
  options: argument.Options,
) {
  const { recursive, withFileTypes, encoding } = options;
  const results: unknown[] = [];
  const visited = new Visited();
  const pending: Buffer[] = [Buffer.alloc(0)];
  for (const prefix of pending) {
    const where = prefix.length > 0 ? joinPath(path, prefix) : path;
    const directory = yield* walk.resolve(where, { follow: true });
    if (!visited.isNew(directory)) continue;
    const parentPath = prefix.length > 0 ? posix.normalize(where.toString()) : top;
    for (const { name, type } of yield* sortedEntries(walk.volume, directory.number)) {
      const relative = prefix.length > 0 ? joinPath(prefix, name) : name;
      const text = argument.encoded(withFileTypes ? name : relative, encoding ?? "utf8");
      results.push(withFileTypes ? direntOf(platform, text, parentPath, type) : text);
      if (recursive && type === TYPE.directory) pending.push(relative);
    }
  }
  return results;
}

function* opendir(
  walk: Walk,
  path: Buffer,
  platform: Platform,
  top: string | Buffer,
  options: argument.Options,
) {
  const entries = yield* list(walk, path, platform, top, { ...options, withFileTypes: true });
  return new Dir(top, entries as ReturnType<typeof direntOf>[]);
}

function* mkdir(walk: Walk, path: Buffer, mode: number, isRecursive: boolean) {
  try {
    yield* walk.mkdir(path, mode, UMASK);
    return isRecursive ? path.toString() : undefined;
  } catch (error) {
    const code = isRecursive && errnoOf(error);
    if (code === "ENOENT") return (yield* makeDirectories(walk, path, mode, UMASK))?.toString();
    if (code === "EEXIST" && isDirectory(yield* walk.resolve(path, { follow: true }))) return;
    throw error;
  }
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
    const inode = found.mustBeDirectory ? yield* walk.resolve(path, { follow: true }) : found.inode;
    if (inode && isDirectory(inode) && !isRecursive) {
      throw argument.systemError(
        "ERR_FS_EISDIR",
        { code: "EISDIR", message: "is a directory", syscall: "rm", path: path.toString() },
        `Path is a directory: rm returned EISDIR (is a directory) ${path}`,
      );
    }
    existing(found);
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

export function directoryCalls(platform: Platform) {
  const toPath = (path: unknown, name?: string) => argument.toPath(platform, path, name);
  return {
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
      return onPath("scandir", bytes, list, platform, asGiven(path, bytes), options);
    },

    opendir(path: unknown, given?: unknown) {
      const [bytes, options] = [toPath(path), toOptions(given)];
      if ("bufferSize" in options)
        toInteger(options.bufferSize, "options.bufferSize", 1, 2 ** 32 - 1);
      return onPath("opendir", bytes, opendir, platform, asGiven(path, bytes), options);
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
}
