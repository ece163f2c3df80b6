/**
 * The file system calls of a Pintos process. They return what the course's do: false, -1, or a
 * short count. Each process has its own descriptors and its own working directory.
 */
import { constants } from "node:fs";
import { currentOwner } from "../core/format-volume.js";
import { KEY } from "../format/directory-node.js";
import { isDirectory, TYPE } from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import { errnoOf, FsError, ignoring } from "../os/errors.js";
import { toBytes, toInteger } from "./arguments.js";
import { OpenFile } from "./open-file.js";
import type { Session } from "./session.js";
import type { Walk } from "./walk.js";

export interface Process {
  /** Makes a file of `size` zeros, with its blocks set aside. On a full disk it leaves nothing. */
  create(path: string, size?: number): Promise<boolean>;
  /** Removes a file or an empty directory. Descriptors that are open on it keep working. */
  remove(path: string): Promise<boolean>;
  /** A new descriptor for a file or directory, from 2 up, or -1. */
  open(path: string): Promise<number>;
  /** The size in bytes, or -1. */
  filesize(fd: number): Promise<number>;
  /** Reads up to `size` bytes. Returns how many, 0 at the end of the file, or -1. */
  read(fd: number, buffer: Uint8Array, size?: number): Promise<number>;
  /** Writes up to `size` bytes. Returns how many, fewer or 0 on a full disk, or -1. */
  write(fd: number, data: Uint8Array | string, size?: number): Promise<number>;
  /** Moves the position, even past the end. That alone does not grow the file. */
  seek(fd: number, position: number): void;
  /** The position, or -1. */
  tell(fd: number): number;
  close(fd: number): void;
  chdir(path: string): Promise<boolean>;
  mkdir(path: string): Promise<boolean>;
  /** The next name in a directory, never `.` or `..`, or false when there is none. */
  readdir(fd: number): Promise<string | false>;
  isdir(fd: number): Promise<boolean>;
  /** The inode's number, which is its block's, or -1. */
  inumber(fd: number): number;
  /** Starts a child, in this process's working directory and with no open descriptors. */
  spawn(): Process;
  /** Closes every descriptor and leaves the working directory. Later calls fail. */
  exit(): void;
}

/** 0 and 1 are the console. */
const FIRST_DESCRIPTOR = 2;

/** @internal */
export class PintosProcess implements Process {
  readonly #session: Session;
  readonly #files = new Map<number, OpenFile>();
  #nextDescriptor = FIRST_DESCRIPTOR;
  /** A reference, not a path, so that it survives being renamed or removed. */
  #directory: OpenFile | undefined;

  constructor(session: Session, directory = ROOT_INODE) {
    this.#session = session;
    this.#directory = new OpenFile(session.volume, directory, constants.O_RDONLY);
  }

  create(path: string, size = 0): Promise<boolean> {
    return this.#onPath(path, false, async (walk, bytes) => {
      if (!Number.isSafeInteger(size) || size < 0) return false;
      const found = await walk.find(bytes, { follow: false });
      const { number } = await walk.createAt(found, { mode: TYPE.file | 0o644, ...currentOwner() });
      try {
        await walk.volume.files.reserve(number, 0, size);
      } catch (error) {
        await walk.volume.names.remove(found.parent, found.name, "file");
        throw error;
      }
      return true;
    });
  }

  remove(path: string): Promise<boolean> {
    return this.#onPath(path, false, async (walk, bytes) => {
      const inode = await walk.resolve(bytes, { follow: false });
      await walk.remove(bytes, isDirectory(inode) ? "directory" : "file");
      return true;
    });
  }

  open(path: string): Promise<number> {
    return this.#onPath(path, -1, async (walk, bytes) => {
      const inode = await walk.resolve(bytes, { follow: true });
      if (!this.#directory) return -1;
      const flags = isDirectory(inode) ? constants.O_RDONLY : constants.O_RDWR;
      this.#files.set(this.#nextDescriptor, new OpenFile(walk.volume, inode.number, flags));
      return this.#nextDescriptor++;
    });
  }

  filesize(fd: number): Promise<number> {
    return this.#onFile(fd, -1, async (file) => (await file.inode()).size);
  }

  read(fd: number, buffer: Uint8Array, size?: number): Promise<number> {
    return this.#onFile(fd, -1, (file) => file.read(toBytes(buffer).subarray(0, size)));
  }

  write(fd: number, data: Uint8Array | string, size?: number): Promise<number> {
    return this.#onFile(fd, -1, async (file) => {
      return (
        (await file.write(toBytes(data).subarray(0, size)).catch(ignoring("ENOSPC", "EFBIG"))) ?? 0
      );
    });
  }

  seek(fd: number, position: number): void {
    const file = this.#files.get(fd);
    if (file) file.position = toInteger(position, "position");
  }

  tell(fd: number): number {
    return this.#files.get(fd)?.position ?? -1;
  }

  close(fd: number): void {
    this.#files.get(fd)?.close();
    this.#files.delete(fd);
  }

  chdir(path: string): Promise<boolean> {
    return this.#onPath(path, false, async (walk, bytes) => {
      const inode = await walk.resolve(bytes, { follow: true });
      if (!isDirectory(inode) || !this.#directory) return false;
      this.#directory.close();
      this.#directory = new OpenFile(walk.volume, inode.number, constants.O_RDONLY);
      return true;
    });
  }

  mkdir(path: string): Promise<boolean> {
    return this.#onPath(path, false, async (walk, bytes) => {
      await walk.mkdir(bytes, 0o755);
      return true;
    });
  }

  readdir(fd: number): Promise<string | false> {
    return this.#onFile<string | false>(fd, false, async (file) => {
      let name: string | false = false;
      await this.#session.volume.names.list(
        file.number,
        Math.max(file.position, KEY.dotDot + 1),
        (entry) => {
          name = entry.name.toString();
          file.position = entry.key + 1;
          return false;
        },
      );
      return name;
    });
  }

  isdir(fd: number): Promise<boolean> {
    return this.#onFile(fd, false, async (file) => isDirectory(await file.inode()));
  }

  inumber(fd: number): number {
    return this.#files.get(fd)?.number ?? -1;
  }

  spawn(): Process {
    if (!this.#directory)
      throw new FsError("ESRCH", "a process that has exited cannot start a child");
    return new PintosProcess(this.#session, this.#directory.number);
  }

  exit(): void {
    for (const fd of this.#files.keys()) this.close(fd);
    this.#directory?.close();
    this.#directory = undefined;
  }

  #onPath<T>(path: string, failure: T, run: (walk: Walk, path: Buffer) => Promise<T>): Promise<T> {
    return this.#systemCall(failure, (walk) => run(walk, Buffer.from(path)));
  }

  #onFile<T>(fd: number, failure: T, run: (file: OpenFile) => Promise<T>): Promise<T> {
    return this.#systemCall(failure, async (walk) => {
      const file = this.#files.get(fd);
      if (!file) return failure;
      walk.keep(file.number);
      return run(file);
    });
  }

  async #systemCall<T>(failure: T, run: (walk: Walk) => Promise<T>): Promise<T> {
    if (!this.#directory) return failure;
    try {
      return await this.#session.call({ syscall: "pintos" }, run, this.#directory.number);
    } catch (error) {
      if (errnoOf(error)) return failure;
      throw error;
    }
  }
}
