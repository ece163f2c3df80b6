/** Node's own file streams, which take another `fs` to work on. */
import { errorMonitor } from "node:events";
import fs from "node:fs";
import { Readable, Writable } from "node:stream";
import { codedError, toOptions } from "../api/fs/arguments.js";
import { FileHandle, HOLD } from "../api/fs/file-handle.js";
import { nextTick } from "../threads/timers.js";

type Stream = fs.ReadStream | fs.WriteStream;
type Done = (error: unknown, ...results: unknown[]) => void;

/**
 * Node's streams are plain functions, which can be called with `new`, without it or on a `this`.
 */
export interface Maker<T> {
  new (path: unknown, options?: unknown): T;
  (this: unknown, path: unknown, options?: unknown): T;
  prototype: T;
}

/** graceful-fs may have put a subclass in Node's place, whose `open` goes to the host. */
function nodesOwn<T>(found: { prototype: T }, parent: { prototype: object }): Maker<T> {
  const above = Object.getPrototypeOf(found.prototype);
  if (above === parent.prototype || above === null)
    return (found.prototype as object).constructor as Maker<T>;
  return nodesOwn({ prototype: above }, parent);
}

const NodeReadStream = nodesOwn(fs.ReadStream, Readable);
const NodeWriteStream = nodesOwn(fs.WriteStream, Writable);

/** A volume may answer at once, but the host's answers never overtake a stream's own ticks. */
function answer<T>(call: Promise<T>, done: (error: unknown, result?: T) => void): void {
  call.then(
    (result) => nextTick(done, null, result),
    (error) => nextTick(done, error),
  );
}

/** The `fs` of a stream on a handle. It calls the handle's methods, which may have been wrapped. */
function callsOn(handle: FileHandle, release: () => void) {
  const moving =
    (method: "read" | "write" | "writev", count: string) =>
    (_fd: number, data: unknown, ...rest: unknown[]) => {
      const done = rest.pop() as Done;
      const moved = handle[method](data, ...rest) as Promise<Record<string, unknown>>;
      answer(moved, (error, result) => done(error, result?.[count] ?? 0, data));
    };
  return {
    read: moving("read", "bytesRead"),
    write: moving("write", "bytesWritten"),
    writev: moving("writev", "bytesWritten"),
    fsync: (_fd: number, done: Done) => answer(handle.sync(), done),
    close(_fd: number, done: Done) {
      release();
      answer(handle.close(), done);
    },
  };
}

/**
 * A write stream that has finished or failed would ignore `close`, and hold its handle for ever.
 */
function closeWithHandle(stream: Stream): void {
  if (stream.errored || (stream as fs.WriteStream).writableFinished) stream.destroy();
  else (stream as fs.WriteStream).once(errorMonitor, () => stream.destroy()).close();
}

function construct<T extends Stream>(
  Base: Maker<T>,
  stream: T,
  path: unknown,
  given: unknown,
  calls: object,
): void {
  const options: Record<string, unknown> = {};
  const checked = toOptions(given);
  // Inherited options count too.
  for (const name in checked) options[name] = checked[name];
  const handle = options.fd;
  if (!(handle instanceof FileHandle)) {
    Base.call(stream, path, { ...options, fs: options.fs || calls });
    return;
  }
  if (options.fs)
    throw codedError("ERR_METHOD_NOT_IMPLEMENTED", "A stream on a FileHandle takes no fs option");
  const release = handle[HOLD](() => closeWithHandle(stream));
  try {
    Base.call(stream, path, { ...options, fd: handle.fd, fs: callsOn(handle, release) });
  } catch (error) {
    release();
    throw error;
  }
}

function derive<T extends Stream>(Base: Maker<T>, module: () => object): Maker<T> {
  const Derived = function (this: unknown, ...given: unknown[]) {
    // fs-monkey binds the whole `fs` as a first argument.
    const isBound = (given[0] as Record<string, unknown>)?.[Base.name] === Derived;
    const [path, options] = isBound ? given.slice(1) : given;
    if (!(this instanceof Derived)) return new Derived(path, options);
    construct(Base, this, path, options, module());
    return this;
  } as Maker<T>;
  Object.setPrototypeOf(Derived.prototype, Base.prototype);
  return Object.setPrototypeOf(Object.defineProperty(Derived, "name", { value: Base.name }), Base);
}

/** `module` gives the volume's `fs`. As in Node, streams heed what a program has replaced in it. */
export function streamsOver(module: () => object) {
  const [ReadStream, WriteStream] = [
    derive(NodeReadStream, module),
    derive(NodeWriteStream, module),
  ];
  const makers = () =>
    module() as { ReadStream: typeof ReadStream; WriteStream: typeof WriteStream };
  function createReadStream(path: unknown, options?: unknown): fs.ReadStream {
    return new (makers().ReadStream)(path, options);
  }
  function createWriteStream(path: unknown, options?: unknown): fs.WriteStream {
    return new (makers().WriteStream)(path, options);
  }
  return {
    ReadStream,
    WriteStream,
    FileReadStream: ReadStream,
    FileWriteStream: WriteStream,
    createReadStream,
    createWriteStream,
  };
}
