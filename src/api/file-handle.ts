/** An open file, shaped as the `FileHandle` of `node:fs/promises`. */
import type { TimeLike } from "node:fs";
import { createInterface, type Interface } from "node:readline";
import type { Readable, Writable } from "node:stream";
import type { Changes } from "../core/files.js";
import { FsError } from "../os/errors.js";
import * as argument from "./arguments.js";
import type { OpenFile } from "./open-file.js";
import type { Session } from "./session.js";
import { statsOf } from "./stats.js";
import { readStream, type StreamOptions, writeStream } from "./streams.js";

type View = NodeJS.ArrayBufferView;

interface Span {
  buffer?: View;
  offset?: number | null;
  length?: number | null;
  position?: number | bigint | null;
}

const MAX_READ_FILE = 2 ** 31 - 1;

/** Reads `(offset, length, position)` or `(options)`, whichever follows a buffer. */
function spanOf(buffer: View, rest: unknown[]): { bytes: Buffer; position: number | undefined } {
  const [first, length, position] = rest;
  const span = (
    first && typeof first === "object" ? first : { offset: first, length, position }
  ) as Span;
  const whole = argument.toBytes(buffer);
  const start = argument.toInteger(span.offset ?? 0, "offset", 0, whole.length);
  const count = argument.toInteger(
    span.length ?? whole.length - start,
    "length",
    0,
    whole.length - start,
  );
  return {
    bytes: whole.subarray(start, start + count),
    position: argument.toPosition(span.position),
  };
}

/** Reads from the file's position to its end. */
export async function readRest(
  file: OpenFile,
  options: argument.Options,
): Promise<string | Buffer> {
  const size = Math.max(0, (await file.inode()).size - file.position);
  if (size > MAX_READ_FILE) {
    throw Object.assign(new RangeError(`File size (${size}) is greater than 2 GiB`), {
      code: "ERR_FS_FILE_TOO_LARGE",
    });
  }
  const bytes = Buffer.allocUnsafeSlow(size);
  return argument.encoded(bytes.subarray(0, await file.read(bytes)), options.encoding);
}

/** The chunks of what `writeFile` takes. It throws at once, before a file is truncated for it. */
export function chunksOf(
  data: unknown,
  options: argument.Options,
): Iterable<unknown> | AsyncIterable<unknown> {
  const isStream = typeof data === "object" && data && !ArrayBuffer.isView(data);
  if (isStream && (Symbol.iterator in data || Symbol.asyncIterator in data))
    return data as Iterable<unknown>;
  return [argument.toBytes(data, options.encoding)];
}

export async function writeChunks(
  file: OpenFile,
  chunks: ReturnType<typeof chunksOf>,
  options: argument.Options,
) {
  for await (const chunk of chunks) {
    argument.checkNotAborted(options.signal);
    await file.writeAll(argument.toBytes(chunk, options.encoding));
  }
}

export class Handle {
  fd: number;
  readonly #session: Session;
  readonly #file: OpenFile;

  constructor(session: Session, file: OpenFile) {
    this.#session = session;
    this.#file = file;
    this.fd = session.newDescriptor();
  }

  async read(first?: View | Span, ...rest: unknown[]) {
    const isView = ArrayBuffer.isView(first);
    const buffer = isView ? first : (first?.buffer ?? Buffer.alloc(16384));
    const { bytes, position } = spanOf(buffer, isView ? rest : [first]);
    return { bytesRead: await this.#use("read", (file) => file.read(bytes, position)), buffer };
  }

  async write(buffer: View | string, ...rest: unknown[]) {
    const { bytes, position } =
      typeof buffer === "string"
        ? {
            bytes: argument.toBytes(buffer, rest[1] as BufferEncoding),
            position: argument.toPosition(rest[0]),
          }
        : spanOf(buffer, rest);
    return {
      bytesWritten: await this.#use("write", (file) => file.write(bytes, position)),
      buffer,
    };
  }

  async readv(buffers: View[], position?: number) {
    const whole = Buffer.alloc(buffers.reduce((sum, buffer) => sum + buffer.byteLength, 0));
    const { bytesRead } = await this.read(whole, { position });
    let rest = whole.subarray(0, bytesRead);
    for (const buffer of buffers) rest = rest.subarray(rest.copy(argument.toBytes(buffer)));
    return { bytesRead, buffers };
  }

  async writev(buffers: View[], position?: number) {
    const whole = Buffer.concat(buffers.map((buffer) => argument.toBytes(buffer)));
    return { bytesWritten: (await this.write(whole, { position })).bytesWritten, buffers };
  }

  async readFile(given?: argument.OptionsOrEncoding) {
    const options = argument.toOptions(given);
    return this.#use("read", (file) => readRest(file, options));
  }

  async writeFile(data: unknown, given?: argument.OptionsOrEncoding) {
    const options = argument.toOptions(given);
    await this.#use("write", (file) => writeChunks(file, chunksOf(data, options), options));
    if (options.flush) await this.sync();
  }

  appendFile(data: unknown, options?: argument.OptionsOrEncoding) {
    return this.writeFile(data, options);
  }

  stat(options?: argument.Options) {
    return this.#use("fstat", async (file) =>
      statsOf(this.#session.volume, await file.inode(), options?.bigint),
    );
  }

  async truncate(length?: number) {
    await this.#change("ftruncate", { size: argument.toLength(length) });
  }

  async chmod(mode: string | number) {
    await this.#change("fchmod", { mode: argument.toMode(mode) });
  }

  async chown(uid: number, gid: number) {
    await this.#change("fchown", argument.toOwner(uid, gid));
  }

  async utimes(atime: TimeLike, mtime: TimeLike) {
    await this.#change("futime", argument.toTimes(atime, mtime));
  }

  sync() {
    return this.#use("fsync", () => this.#session.volume.sync());
  }

  datasync() {
    return this.sync();
  }

  createReadStream(options: StreamOptions = {}): Readable {
    return readStream(async () => this, options);
  }

  createWriteStream(options: StreamOptions = {}): Writable {
    return writeStream(async () => this, options);
  }

  readLines(options?: StreamOptions): Interface {
    return createInterface({
      input: this.createReadStream(options),
      crlfDelay: Number.POSITIVE_INFINITY,
    });
  }

  async close() {
    if (this.fd >= 0) this.#file.close();
    this.fd = -1;
  }

  [Symbol.asyncDispose]() {
    return this.close();
  }

  #change(syscall: string, changes: Changes) {
    return this.#use(syscall, async (file) => {
      if (changes.size !== undefined && !file.isWritable) throw new FsError("EINVAL");
      await this.#session.volume.files.change(file.number, changes);
    });
  }

  #use<T>(syscall: string, use: (file: OpenFile) => Promise<T>): Promise<T> {
    return this.#session.call({ syscall }, async (walk) => {
      if (this.fd < 0) throw new FsError("EBADF");
      walk.keep(this.#file.number);
      return use(this.#file);
    });
  }
}
