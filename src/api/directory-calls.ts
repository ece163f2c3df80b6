/** The library's calls that make, list and remove directories. */
import type { PathLike } from "node:fs";
import { isOrdinaryName } from "../format/directory-node.js";
import { isDirectory, TYPE } from "../format/inode.js";
import { FsError, ignoring } from "../os/errors.js";
import {
  encoded,
  type Options,
  type OptionsOrEncoding,
  toMode,
  toOptions,
  toPath,
  UMASK,
} from "./arguments.js";
import type { Session } from "./session.js";
import { Dirent } from "./stats.js";
import { makeDirectories, removeTree, sortedEntries, Visited } from "./tree.js";
import type { Dir } from "./types.js";
import { existing, joinPath, type Walk } from "./walk.js";

const TEMP_LETTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";

async function list(walk: Walk, path: Buffer, { recursive, withFileTypes, encoding }: Options) {
  const results: (string | Buffer | Dirent<string | Buffer>)[] = [];
  const visited = new Visited();
  const pending: Buffer[] = [Buffer.alloc(0)];
  for (const prefix of pending) {
    const where = prefix.length > 0 ? joinPath(path, prefix) : path;
    const directory = await walk.resolve(where, { follow: true });
    if (!visited.isNew(directory)) continue;
    for (const { name, type } of await sortedEntries(walk.volume, directory.number)) {
      const relative = joinPath(prefix, name);
      const text = encoded(withFileTypes ? name : relative, encoding ?? "utf8");
      results.push(withFileTypes ? new Dirent(text, where.toString(), type) : text);
      if (recursive && type === TYPE.directory) pending.push(relative);
    }
  }
  return results;
}

function dirOver(path: string, entries: Dirent<string>[]): Dir {
  let left: Dirent<string>[] | undefined = entries.reverse();
  const remaining = () => {
    if (left) return left;
    throw Object.assign(new Error("Directory handle was closed"), { code: "ERR_DIR_CLOSED" });
  };
  return {
    path,
    read: async () => remaining().pop() ?? null,
    async close() {
      remaining();
      left = undefined;
    },
    async *[Symbol.asyncIterator]() {
      try {
        while (remaining().length > 0) yield remaining().pop()!;
      } finally {
        left = undefined;
      }
    },
  };
}

export function directoryCalls(session: Session) {
  return {
    async mkdir(given: PathLike, modeOrOptions?: Options | string | number) {
      const path = toPath(given);
      const options =
        (typeof modeOrOptions === "object" ? modeOrOptions : { mode: modeOrOptions }) ?? {};
      const mode = toMode(options.mode ?? 0o777) & ~UMASK;
      return session.call({ syscall: "mkdir", path }, async (walk) => {
        if (options.recursive) return (await makeDirectories(walk, path, mode))?.toString();
        await walk.mkdir(path, mode);
        return undefined;
      });
    },

    async mkdtemp(prefix: string, given?: OptionsOrEncoding) {
      const { encoding } = toOptions(given);
      const named = (suffix: string) => Buffer.concat([toPath(prefix), Buffer.from(suffix)]);
      return session.call({ syscall: "mkdtemp", path: named("XXXXXX") }, async (walk) => {
        for (;;) {
          const noise = [...walk.volume.store.environment.random(6)];
          const path = named(
            noise.map((byte) => TEMP_LETTERS[byte % TEMP_LETTERS.length]).join(""),
          );
          if (await walk.mkdir(path, 0o700).catch(ignoring("EEXIST"))) {
            return encoded(path, encoding ?? "utf8");
          }
        }
      });
    },

    async readdir(given: PathLike, options?: OptionsOrEncoding) {
      const path = toPath(given);
      return session.call({ syscall: "scandir", path }, (walk) =>
        list(walk, path, toOptions(options)),
      );
    },

    async opendir(given: PathLike, options?: Options) {
      const path = toPath(given);
      const entries = await session.call({ syscall: "opendir", path }, (walk) =>
        list(walk, path, { ...options, withFileTypes: true }),
      );
      return dirOver(path.toString(), entries as Dirent<string>[]);
    },

    async rmdir(given: PathLike) {
      const path = toPath(given);
      await session.call({ syscall: "rmdir", path }, (walk) => walk.remove(path, "directory"));
    },

    async rm(given: PathLike, { recursive, force }: Options = {}) {
      const path = toPath(given);
      const removal = session.call({ syscall: "lstat", path }, async (walk) => {
        const found = await walk.find(path, { follow: false });
        if (isDirectory(existing(found)) && !recursive) {
          const error = new Error(
            `Path is a directory: rm returned EISDIR (is a directory) ${path}`,
          );
          throw Object.assign(error, {
            code: "ERR_FS_EISDIR",
            syscall: "rm",
            path: path.toString(),
          });
        }
        if (!isOrdinaryName(found.name)) throw new FsError("EINVAL");
        await removeTree(walk.volume, found);
      });
      await (force ? removal.catch(ignoring("ENOENT")) : removal);
    },
  };
}
