/** A descriptor, shaped as the `FileHandle` of `node:fs/promises`. */
import { EventEmitter } from "node:events";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { codedError, toObject } from "./arguments.js";
import type { streamsOver } from "./streams.js";

export type Promised = Record<string, (...args: unknown[]) => Promise<unknown>>;
type Streams = ReturnType<typeof streamsOver>;

const DEFAULT_READ = 16384;

/** What `read` reads into and how, from any of the ways in which that can be given. */
export function readArguments([first, ...rest]: unknown[]): unknown[] {
  if (ArrayBuffer.isView(first) || rest.length > 0) return [first, ...rest];
  const options = toObject(first ?? undefined);
  return [options.buffer === undefined ? Buffer.alloc(DEFAULT_READ) : options.buffer, options];
}

export class FileHandle extends EventEmitter {
  #fd: number;
  readonly #calls: Promised;
  readonly #streams: Streams;

  constructor(fd: number, calls: Promised, streams: Streams) {
    super();
    this.#fd = fd;
    this.#calls = calls;
    this.#streams = streams;
  }

  get fd(): number {
    return this.#fd;
  }

  async read(...given: unknown[]) {
    const [buffer, ...rest] = readArguments(given);
    return { bytesRead: await this.#call("read", buffer, ...rest), buffer };
  }

  async write(buffer: unknown, ...rest: unknown[]) {
    return { bytesWritten: await this.#call("write", buffer, ...rest), buffer };
  }

  async readv(buffers: unknown, position?: unknown) {
    return { bytesRead: await this.#call("readv", buffers, position), buffers };
  }

  async writev(buffers: unknown, position?: unknown) {
    return { bytesWritten: await this.#call("writev", buffers, position), buffers };
  }

  readFile(options?: unknown) {
    return this.#call("readFile", options);
  }

  writeFile(data: unknown, options?: unknown) {
    return this.#call("writeFile", data, options);
  }

  appendFile(data: unknown, options?: unknown) {
    return this.writeFile(data, options);
  }

  stat(options?: unknown) {
    return this.#call("fstat", options);
  }

  truncate(length?: unknown) {
    return this.#call("ftruncate", length);
  }

  chmod(mode: unknown) {
    return this.#call("fchmod", mode);
  }

  chown(uid: unknown, gid: unknown) {
    return this.#call("fchown", uid, gid);
  }

  utimes(atime: unknown, mtime: unknown) {
    return this.#call("futimes", atime, mtime);
  }

  sync() {
    return this.#call("fsync");
  }

  datasync() {
    return this.#call("fdatasync");
  }

  createReadStream(options?: object) {
    return this.#streams.createReadStream(undefined, { ...options, fd: this });
  }

  createWriteStream(options?: object) {
    return this.#streams.createWriteStream(undefined, { ...options, fd: this });
  }

  readLines(options?: object) {
    const input = this.createReadStream(options);
    return createInterface({ input, crlfDelay: Number.POSITIVE_INFINITY });
  }

  readableWebStream({ autoClose = false } = {}) {
    return Readable.toWeb(this.createReadStream({ autoClose }));
  }

  /** It is bound, as Node's is. Closing a volume has closed all its files. */
  readonly close = async (): Promise<void> => {
    if (this.#fd < 0) return;
    const closing = this.#calls.close!(this.#fd).catch(() => {});
    this.#fd = -1;
    this.emit("close");
    await closing;
  };

  [Symbol.asyncDispose]() {
    return this.close();
  }

  #call(syscall: string, ...args: unknown[]): Promise<unknown> {
    if (this.#fd >= 0) return this.#calls[syscall]!(this.#fd, ...args);
    return Promise.reject(Object.assign(codedError("EBADF", "file closed"), { syscall }));
  }
}
