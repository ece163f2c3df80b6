/**
 * The file system calls of a Pintos process. They return what the course's do: false, -1, or a
 * short count. Each process has its own descriptors and its own working directory.
 */

import { errnoOf, FsError } from "../device/errors.js";
import { KEY } from "../format/directory-node.js";
import { type Inode, isDirectory, TYPE } from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import type { Thread } from "../threads/thread.js";
import type { Anchor } from "./anchors.js";
import { toBytes, toInteger } from "./fs/arguments.js";
import { OpenFile } from "./open-file.js";
import { OPEN_FLAGS } from "./open-flags.js";
import type { Call, Session } from "./session.js";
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
  #directory: Anchor | undefined;

  constructor(session: Session, directory = ROOT_INODE) {
    this.#session = session;
    this.#directory = session.anchors.add(directory);
  }

  create(path: string, size = 0): Promise<boolean> {
    return this.#onPath("create", path, false, (walk, bytes) => create(walk, bytes, size));
  }

  remove(path: string): Promise<boolean> {
    return this.#onPath("remove", path, false, remove);
  }

  open(path: string): Promise<number> {
    return this.#onPath("open", path, -1, (walk, bytes) => this.#open(walk, bytes));
  }

  filesize(fd: number): Promise<number> {
    return this.#onFile("filesize", fd, -1, (_, file) => about(file, (inode) => inode.size));
  }

  read(fd: number, buffer: Uint8Array, size?: number): Promise<number> {
    return this.#onFile("read", fd, -1, (_, file) => file.read(toBytes(buffer).subarray(0, size)));
  }

  write(fd: number, data: Uint8Array | string, size?: number): Promise<number> {
    return this.#onFile("write", fd, -1, (walk, file) =>
      write(walk, file, toBytes(data).subarray(0, size)),
    );
  }

  seek(fd: number, position: number): void {
    const file = this.#files.get(fd);
    if (file)
      file.position = toInteger(
        typeof position === "bigint" ? Number(position) : position,
        "position",
      );
  }

  tell(fd: number): number {
    return this.#files.get(fd)?.position ?? -1;
  }

  close(fd: number): void {
    this.#files.get(fd)?.close();
    this.#files.delete(fd);
  }

  chdir(path: string): Promise<boolean> {
    return this.#onPath("chdir", path, false, (walk, bytes) => this.#chdir(walk, bytes));
  }

  async mkdir(path: string): Promise<boolean> {
    return Boolean(
      await this.#onPath<unknown>("mkdir", path, false, (walk, bytes) => walk.mkdir(bytes, 0o755)),
    );
  }

  readdir(fd: number): Promise<string | false> {
    return this.#onFile("readdir", fd, false, readdir);
  }

  isdir(fd: number): Promise<boolean> {
    return this.#onFile("isdir", fd, false, (_, file) => about(file, isDirectory));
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
    if (this.#directory) this.#session.anchors.remove(this.#directory);
    this.#directory = undefined;
  }

  *#open(walk: Walk, path: Buffer): Thread<number> {
    const found = yield* walk.findExisting(path, { follow: true });
    if (!this.#directory) return -1;
    const flags = isDirectory(found.inode) ? OPEN_FLAGS.O_RDONLY : OPEN_FLAGS.O_RDWR;
    this.#files.set(
      this.#nextDescriptor,
      new OpenFile(walk.volume, found.inode.number, flags, found),
    );
    return this.#nextDescriptor++;
  }

  *#chdir(walk: Walk, path: Buffer): Thread<boolean> {
    const inode = yield* walk.resolve(path, { follow: true });
    if (!isDirectory(inode) || !this.#directory) return false;
    this.#session.anchors.remove(this.#directory);
    this.#directory = this.#session.anchors.add(inode.number);
    return true;
  }

  async #onPath<T>(
    name: string,
    given: string,
    failure: T,
    run: (walk: Walk, path: Buffer) => Thread<T>,
  ) {
    const path = Buffer.from(given);
    return this.#systemCall({ name, path, run: (walk) => run(walk, path) }, failure);
  }

  async #onFile<T>(
    name: string,
    fd: number,
    failure: T,
    use: (walk: Walk, file: OpenFile) => Thread<T>,
  ) {
    const file = this.#files.get(fd);
    if (!file) return failure;
    // The descriptor may be closed while the call waits for one that runs alone.
    const { inodes } = this.#session.volume;
    inodes.retain(file.number);
    const run = (walk: Walk) => {
      walk.keep(file.number);
      inodes.release(file.number);
      return use(walk, file);
    };
    return this.#systemCall({ name, node: file.number, run }, failure);
  }

  async #systemCall<T>(call: Call<T>, failure: T): Promise<T> {
    if (!this.#directory) return failure;
    const workingDirectory = this.#session.anchors.add(this.#directory.number);
    try {
      return await this.#session.promise({ ...call, workingDirectory });
    } catch (error) {
      if (errnoOf(error)) return failure;
      throw error;
    } finally {
      this.#session.anchors.remove(workingDirectory);
    }
  }
}

function* create(walk: Walk, path: Buffer, size: number): Thread<boolean> {
  if (!Number.isSafeInteger(size) || size < 0) return false;
  const found = yield* walk.find(path, { follow: false });
  const { number } = yield* walk.createAt(found, { mode: TYPE.file | 0o644, ...walk.owner });
  try {
    yield* walk.volume.files.reserve(number, 0, size);
  } catch (error) {
    yield* walk.removeAt(found, "file", number);
    throw error;
  }
  return true;
}

function* remove(walk: Walk, path: Buffer): Thread<boolean> {
  const inode = yield* walk.resolve(path, { follow: false });
  yield* walk.remove(path, isDirectory(inode) ? "directory" : "file");
  return true;
}

function* write(walk: Walk, file: OpenFile, bytes: Buffer): Thread<number> {
  try {
    return yield* file.write(walk, bytes);
  } catch (error) {
    if (errnoOf(error) === "ENOSPC" || errnoOf(error) === "EFBIG") return 0;
    throw error;
  }
}

function* readdir(walk: Walk, file: OpenFile): Thread<string | false> {
  let name: string | false = false;
  yield* walk.volume.filesys.list(file.number, Math.max(file.position, KEY.dotDot + 1), (entry) => {
    name = entry.name.toString();
    file.position = entry.key + 1;
    return false;
  });
  return name;
}

function* about<T>(file: OpenFile, question: (inode: Inode) => T): Thread<T> {
  return question(yield* file.inode());
}
