/** The calls of `node:fs` that open files, or that take a descriptor. */
import type { Changes } from "../../core/file.js";
import { type Thread, withoutWaiting, yieldToEventLoop } from "../../threads/thread.js";
import { OpenFile, ourselves } from "../open-file.js";
import { type Call, nodeError, type Session } from "../session.js";
import type { Walk } from "../walk.js";
import * as argument from "./arguments.js";
import { onPath, ownerChange } from "./path-calls.js";
import type { Platform } from "./platform.js";
import { statsOf } from "./stats.js";

const { toInteger, toOptions, INT32_MAX } = argument;
type Use<T> = (walk: Walk, file: OpenFile) => Thread<T>;
/** Comes before each part of a call that has a signal, and throws once that is aborted. */
type AbortCheck = (() => Thread<void>) | undefined;

/** How much is read or written between two looks at a signal. */
const PART_BYTES = 512 * 1024;
const MAX_POSITION = 2n ** 63n - 1n;

/** Reads `(offset, length, position)` or `(options)`, whichever follows a buffer. */
function spanIn([first, length, position]: unknown[]): argument.Options {
  if (typeof first !== "object" || first === null) return { offset: first, length, position };
  return argument.toObject(first);
}

function partOf(whole: Buffer, offset: number, length: unknown): Buffer {
  toInteger(offset, "offset", 0, whole.length);
  const count = toInteger(length, "length", 0, Math.min(INT32_MAX, whole.length - offset));
  return count === whole.length ? whole : whole.subarray(offset, offset + count);
}

/** Undefined stands for the file's own position. Node's writes take anything odd for that. */
function writePosition(position: unknown): number | undefined {
  const number = typeof position === "bigint" ? Number(position) : (position as number);
  return Number.isSafeInteger(number) && number >= 0 ? number : undefined;
}

function readPosition(position: unknown, length: number): number | undefined {
  if (typeof position !== "bigint") return writePosition(toInteger(position ?? -1, "position", -1));
  const most = MAX_POSITION - BigInt(length);
  if (position < -1n || position > most) {
    throw argument.outOfRange("position", `from -1 to ${most}`, position);
  }
  // No file reaches the last position that a number can hold.
  return writePosition(Math.min(Number(position), Number.MAX_SAFE_INTEGER - length));
}

function* readRest(file: OpenFile, { encoding }: argument.Options, checkAbort: AbortCheck) {
  const whole = !checkAbort && file.tryReadAll();
  if (whole) return argument.encoded(whole, encoding);
  const size = Math.max(0, (yield* file.inode()).size - file.position);
  if (size > INT32_MAX) {
    const message = `File size (${size}) is greater than 2 GiB`;
    throw argument.codedError("ERR_FS_FILE_TOO_LARGE", message, RangeError);
  }
  const bytes = Buffer.allocUnsafe(size);
  let [count, last] = [0, 0];
  do {
    if (checkAbort) yield* checkAbort();
    last = yield* file.read(checkAbort ? bytes.subarray(count, count + PART_BYTES) : bytes);
    count += last;
  } while (checkAbort && last > 0 && count < size);
  return argument.encoded(count < size ? bytes.subarray(0, count) : bytes, encoding);
}

function* readInto(file: OpenFile, buffers: Buffer[], position?: number): Thread<number> {
  const whole = Buffer.alloc(buffers.reduce((sum, buffer) => sum + buffer.length, 0));
  const count = yield* file.read(whole, position);
  let rest = whole.subarray(0, count);
  for (const buffer of buffers) rest = rest.subarray(rest.copy(buffer));
  return count;
}

function* writeAll(
  walk: Walk,
  file: OpenFile,
  bytes: Buffer,
  flush: boolean,
  checkAbort: AbortCheck,
) {
  if (!checkAbort && !file.isFilled) yield* file.writeAll(walk, bytes);
  for (let at = 0; checkAbort && at < bytes.length; at += PART_BYTES) {
    yield* checkAbort();
    yield* file.writeAll(walk, bytes.subarray(at, at + PART_BYTES));
  }
  if (flush) yield* walk.volume.sync();
}

function* fstat(platform: Platform, walk: Walk, file: OpenFile, options?: argument.Options) {
  return statsOf(platform, walk.volume, yield* file.inode(), options?.bigint);
}

/** What fails once the file is open is reported under `name`. */
function* withOpenFile<T>(
  walk: Walk,
  path: Buffer,
  name: string,
  flags: number,
  mode: number,
  use: Use<T>,
  contents: Buffer | undefined,
): Thread<T> {
  const file = yield* OpenFile.open(walk, path, flags, mode, argument.UMASK, contents);
  try {
    return yield* use(walk, file);
  } catch (error) {
    throw nodeError(error, { name });
  } finally {
    file.close();
  }
}

export function flushOf(options: argument.Options): boolean {
  return argument.toBoolean(options.flush ?? false, "options.flush");
}

export function descriptorCalls(
  platform: Platform,
  session: Session,
  { isAbortable }: { isAbortable: boolean },
) {
  const abortCheckFor = ({ signal }: argument.Options): AbortCheck =>
    isAbortable && signal
      ? function* () {
          yield* yieldToEventLoop();
          argument.checkNotAborted(signal);
        }
      : undefined;
  const onFile = <T>(name: string, given: unknown, use: Use<T>): Call<T> => {
    const fd = argument.toDescriptor(given);
    return { name, node: session.inodeAt(fd), run: (walk) => use(walk, session.fileAt(fd, walk)) };
  };
  const change = (name: string, fd: unknown, changes: Changes) =>
    onFile(name, fd, (walk, file) => file.change(walk, changes));
  /** For the calls that take a descriptor in place of a path. */
  const onFileOrPath = <T>(
    name: string,
    file: unknown,
    flag: unknown,
    mode: unknown,
    use: Use<T>,
    contents?: Buffer,
  ) =>
    file === ((file as number) | 0) && typeof file === "number"
      ? onFile(name, file, use)
      : onPath(
          "open",
          argument.toPath(platform, file),
          withOpenFile<T>,
          name,
          argument.toFlags(platform, flag),
          argument.toMode(mode ?? 0o666),
          use,
          contents,
        );
  const writeFile = (flag: string) => (file: unknown, data: unknown, given?: unknown) => {
    const options = toOptions(given);
    const flush = flushOf(options);
    const bytes = argument.toBytes(data, options.encoding);
    const checkAbort = abortCheckFor(options);
    const write: Use<void> = (walk, opened) => writeAll(walk, opened, bytes, flush, checkAbort);
    const contents = checkAbort ? undefined : bytes;
    return onFileOrPath("write", file, options.flag || flag, options.mode, write, contents);
  };
  function* open(walk: Walk, path: Buffer, flags: number, mode: number): Thread<number> {
    return session.addFile(yield* OpenFile.open(walk, path, flags, mode, argument.UMASK));
  }

  return {
    open: (path: unknown, flags?: unknown, mode?: unknown) =>
      onPath(
        "open",
        argument.toPath(platform, path),
        open,
        argument.toFlags(platform, flags),
        argument.toMode(mode ?? 0o666),
      ),
    close: (fd: unknown) =>
      onFile("close", fd, () => withoutWaiting(() => session.closeFile(fd as number))),
    fstat: (fd: unknown, options?: argument.Options) =>
      onFile("fstat", fd, (walk, file) => fstat(platform, walk, file, options)),
    fsync: (fd: unknown) => onFile("fsync", fd, (walk) => walk.volume.sync()),
    fdatasync: (fd: unknown) => onFile("fdatasync", fd, (walk) => walk.volume.sync()),
    ftruncate: (fd: unknown, length?: unknown) =>
      change("ftruncate", fd, { size: argument.toLength(length), by: ourselves(session.volume) }),
    fchmod: (fd: unknown, mode: unknown) => change("fchmod", fd, { mode: argument.toMode(mode) }),
    fchown: (fd: unknown, uid: unknown, gid: unknown) =>
      change("fchown", fd, ownerChange(session.volume, uid, gid)),
    futimes: (fd: unknown, atime: unknown, mtime: unknown) =>
      change("futime", fd, argument.toTimes(atime, mtime)),
    writeFile: writeFile("w"),
    appendFile: writeFile("a"),

    readFile(file: unknown, given?: unknown) {
      const options = toOptions(given);
      const call = onFileOrPath("read", file, options.flag, undefined, (_, opened) =>
        readRest(opened, options, abortCheckFor(options)),
      );
      if (!call.path || (options.flag ?? "r") !== "r" || options.signal) return call;
      call.shortcut = (inode) => {
        const bytes = session.volume.files.tryReadAll(inode);
        return bytes && argument.encoded(bytes, options.encoding);
      };
      return call;
    },

    read(fd: unknown, buffer: unknown, ...rest: unknown[]): Call<number> {
      argument.toDescriptor(fd);
      const whole = argument.toView(buffer);
      const span = spanIn(rest);
      const offset = toInteger(span.offset ?? 0, "offset");
      const length = Number(span.length ?? whole.length - offset) | 0;
      if (length === 0) return { name: "read", run: () => withoutWaiting(() => 0) };
      if (whole.length === 0) throw argument.wrongValue("buffer", buffer);
      const target = partOf(whole, offset, length);
      const position = readPosition(span.position, length);
      return onFile("read", fd, (_, file) => file.read(target, position));
    },

    write(fd: unknown, data: unknown, ...rest: unknown[]) {
      argument.toDescriptor(fd);
      let source: Buffer;
      let [position] = rest;
      if (typeof data === "string") {
        const encoding = Buffer.isEncoding(rest[1] as string)
          ? (rest[1] as BufferEncoding)
          : "utf8";
        if (/^hex$/i.test(encoding) && data.length % 2)
          throw argument.wrongValue("encoding", encoding);
        source = Buffer.from(data, encoding);
      } else {
        const [whole, span] = [argument.toView(data), spanIn(rest)];
        const offset = toInteger(span.offset ?? 0, "offset", 0, whole.length);
        source = partOf(
          whole,
          offset,
          typeof span.length === "number" ? span.length : whole.length - offset,
        );
        position = span.position;
      }
      return onFile("write", fd, (walk, file) => file.write(walk, source, writePosition(position)));
    },

    readv(fd: unknown, views: unknown, position?: unknown) {
      const buffers = argument.toViews(views);
      return onFile("read", fd, (_, file) => readInto(file, buffers, writePosition(position)));
    },

    writev(fd: unknown, views: unknown, position?: unknown) {
      argument.toDescriptor(fd);
      const buffers = argument.toViews(views);
      if (buffers.length === 0) return { name: "write", run: () => withoutWaiting(() => 0) };
      const whole = Buffer.concat(buffers);
      return onFile("write", fd, (walk, file) => file.write(walk, whole, writePosition(position)));
    },
  };
}
