/** A volume shaped as `node:fs/promises`. Its functions need no `this`, as Node's do not. */
import { constants, type PathLike, type TimeLike } from "node:fs";
import type { Changes } from "../core/files.js";
import { currentOwner } from "../core/format-volume.js";
import { resetStatistics, statisticsOf } from "../core/statistics.js";
import { isDirectory, PERMISSIONS, TYPE } from "../format/inode.js";
import { FsError } from "../os/errors.js";
import * as argument from "./arguments.js";
import { directoryCalls } from "./directory-calls.js";
import { chunksOf, Handle, readRest, writeChunks } from "./file-handle.js";
import { OpenFile } from "./open-file.js";
import { PintosProcess } from "./process.js";
import type { Session } from "./session.js";
import { statsOf, widened } from "./stats.js";
import { readStream, type StreamOptions, writeStream } from "./streams.js";
import type { FileHandle, FileSystem } from "./types.js";
import { existing, joinPath, SLASH, type Walk } from "./walk.js";

type Given = argument.OptionsOrEncoding;

const FUSE_SUPER_MAGIC = 0x65735546;
const COPY_BYTES = 1024 * 1024;

function openFile(walk: Walk, path: Buffer, flags: string | number, mode: string | number = 0o666) {
  return OpenFile.open(
    walk,
    path,
    argument.toFlags(flags),
    argument.toMode(mode) & ~argument.UMASK,
  );
}

async function using<T>(
  opening: Promise<OpenFile>,
  use: (file: OpenFile) => Promise<T>,
): Promise<T> {
  const file = await opening;
  return use(file).finally(() => file.close());
}

/** Copies the data, and leaves the holes as holes. */
async function copyContents({ volume }: Walk, source: OpenFile, target: OpenFile): Promise<void> {
  const { size, mode } = await source.inode();
  const chunk = Buffer.allocUnsafe(Math.min(size, COPY_BYTES));
  await volume.files.change(target.number, { size: 0, mode: mode & PERMISSIONS });
  for await (const [start, end] of volume.files.dataRanges(source.number)) {
    for (let at = start; at < end; at += COPY_BYTES) {
      const count = await source.read(chunk.subarray(0, end - at), at);
      await volume.files.writeAll(target.number, at, chunk.subarray(0, count));
    }
  }
  await volume.files.change(target.number, { size });
}

export function fileSystemOver(session: Session): FileSystem {
  const { volume } = session;
  const call = async <T>(
    syscall: string,
    given: PathLike,
    run: (walk: Walk, path: Buffer) => Promise<T>,
  ) => {
    const path = argument.toPath(given);
    return session.call({ syscall, path }, (walk) => run(walk, path));
  };
  const callOnTwo = async (
    syscall: string,
    paths: [PathLike, PathLike],
    run: (walk: Walk, path: Buffer, dest: Buffer) => Promise<unknown>,
  ) => {
    const [path, dest] = paths.map(argument.toPath) as [Buffer, Buffer];
    await session.call({ syscall, path, dest }, (walk) => run(walk, path, dest));
  };
  const change = (syscall: string, given: PathLike, follow: boolean, changes: Changes) =>
    call(syscall, given, async (walk, path) => {
      await volume.files.change((await walk.resolve(path, { follow })).number, changes);
    });
  const stat =
    (syscall: string, follow: boolean) => (given: PathLike, options?: argument.Options) =>
      call(syscall, given, async (walk, path) =>
        statsOf(volume, await walk.resolve(path, { follow }), options?.bigint),
      );
  const open = (given: PathLike, flags: string | number = "r", mode?: string | number) =>
    call("open", given, async (walk, path) => {
      const handle = new Handle(session, await openFile(walk, path, flags, mode));
      return handle satisfies Record<keyof FileHandle, unknown>;
    });
  const writeFile = (flag: string) => (given: PathLike | Handle, data: unknown, more?: Given) =>
    given instanceof Handle
      ? given.writeFile(data, more)
      : call("open", given, async (walk, path) => {
          const options = argument.toOptions(more);
          const chunks = chunksOf(data, options);
          await using(openFile(walk, path, options.flag ?? flag, options.mode), (file) =>
            writeChunks(file, chunks, options),
          );
          if (options.flush) await volume.sync();
        });
  const stream =
    <S>(make: (open: () => Promise<Handle>, options: StreamOptions) => S, flags: string) =>
    (path: PathLike, given: StreamOptions | BufferEncoding = {}) => {
      const options = typeof given === "string" ? { encoding: given } : given;
      return make(() => open(path, options.flags ?? flags, options.mode), options);
    };

  const calls = {
    ...directoryCalls(session),
    constants,
    open,
    stat: stat("stat", true),
    lstat: stat("lstat", false),
    writeFile: writeFile("w"),
    appendFile: writeFile("a"),
    createReadStream: stream(readStream, "r"),
    createWriteStream: stream(writeStream, "w"),

    readFile: (given: PathLike | Handle, more?: Given) =>
      given instanceof Handle
        ? given.readFile(more)
        : call("open", given, (walk, path) => {
            const options = argument.toOptions(more);
            return using(openFile(walk, path, options.flag ?? "r"), (file) =>
              readRest(file, options),
            );
          }),

    copyFile: (from: PathLike, to: PathLike, mode = 0) =>
      callOnTwo("copyfile", [from, to], (walk, path, dest) =>
        using(openFile(walk, path, "r"), async (source) => {
          if (isDirectory(await source.inode())) throw new FsError("EISDIR");
          const exclusive = mode & constants.COPYFILE_EXCL ? constants.O_EXCL : 0;
          await using(
            openFile(walk, dest, constants.O_WRONLY | constants.O_CREAT | exclusive),
            async (target) => {
              if (target.number !== source.number) await copyContents(walk, source, target);
            },
          );
        }),
      ),

    access: (given: PathLike, mode = constants.F_OK) =>
      call("access", given, async (walk, path) => {
        const inode = await walk.resolve(path, { follow: true });
        if (mode & constants.W_OK && !volume.store.writable) throw new FsError("EROFS");
        if (mode & constants.X_OK && !isDirectory(inode) && !(inode.mode & 0o111))
          throw new FsError("EACCES");
      }),

    truncate: async (path: PathLike, length?: number) =>
      change("open", path, true, { size: argument.toLength(length) }),
    chmod: async (path: PathLike, mode: string | number) =>
      change("chmod", path, true, { mode: argument.toMode(mode) }),
    chown: async (path: PathLike, uid: number, gid: number) =>
      change("chown", path, true, argument.toOwner(uid, gid)),
    lchown: async (path: PathLike, uid: number, gid: number) =>
      change("lchown", path, false, argument.toOwner(uid, gid)),
    utimes: async (path: PathLike, atime: TimeLike, mtime: TimeLike) =>
      change("utime", path, true, argument.toTimes(atime, mtime)),
    lutimes: async (path: PathLike, atime: TimeLike, mtime: TimeLike) =>
      change("lutime", path, false, argument.toTimes(atime, mtime)),

    unlink: (given: PathLike) => call("unlink", given, (walk, path) => walk.remove(path, "file")),
    rename: (from: PathLike, to: PathLike) =>
      callOnTwo("rename", [from, to], (walk, path, dest) => walk.rename(path, dest)),
    link: (from: PathLike, to: PathLike) =>
      callOnTwo("link", [from, to], async (walk, path, dest) =>
        walk.link(await walk.resolve(path, { follow: false }), dest),
      ),
    symlink: (from: PathLike, to: PathLike) =>
      callOnTwo("symlink", [from, to], (walk, target, dest) =>
        walk.create(dest, { mode: TYPE.symlink | 0o777, target, ...currentOwner() }),
      ),

    readlink: (given: PathLike, options?: Given) =>
      call("readlink", given, async (walk, path) => {
        const target = await volume.files.readLink(
          (await walk.resolve(path, { follow: false })).number,
        );
        return argument.encoded(target, argument.toOptions(options).encoding ?? "utf8");
      }),

    realpath: (given: PathLike, options?: Given) =>
      call("realpath", given, async (walk, path) => {
        const found = await walk.find(path, { follow: true });
        existing(found);
        const real = found.trail.reduce(joinPath, Buffer.of(SLASH));
        return argument.encoded(real, argument.toOptions(options).encoding ?? "utf8");
      }),

    statfs: (given: PathLike, options?: argument.Options) =>
      call("statfs", given, async (walk, path) => {
        await walk.resolve(path, { follow: true });
        return widened({ type: FUSE_SUPER_MAGIC, ...(await volume.usage()) }, options?.bigint);
      }),

    startProcess: () => new PintosProcess(session),
    statistics: () => statisticsOf(volume.store),
    resetStatistics: () => session.call({ syscall: "fsync" }, () => resetStatistics(volume.store)),
    sync: () => session.call({ syscall: "fsync" }, () => volume.sync()),
    close: () => session.close(),
    [Symbol.asyncDispose]: () => session.close(),
  } satisfies Record<keyof FileSystem, unknown>;
  // Node's overloads tie each result's type to the options, which one signature cannot say.
  return calls as unknown as FileSystem;
}
