/** Node's own file streams, which take another `fs` to work on. */
import fs from "node:fs";
import { toOptions } from "./arguments.js";

/** Something that has a descriptor, and must be closed by its own method. */
interface Handle {
  fd: number;
  close(): Promise<void>;
}

/**
 * `calls` is the callback family. An `fd` among the options is a descriptor or handle of its own.
 */
export function streamsOver(calls: object, isHandle: (fd: unknown) => fd is Handle) {
  const ours = (given: unknown): object => {
    const options = toOptions(given);
    const { fd } = options;
    if (!isHandle(fd)) return { ...options, fs: options.fs ?? calls };
    const close = (_: number, done: (error?: unknown) => void) => fd.close().then(done, done);
    return { ...options, fd: fd.fd, fs: { ...calls, close } };
  };
  type Stream<T> = new (path: unknown, options: object) => T;
  class ReadStream extends (fs.ReadStream as unknown as Stream<fs.ReadStream>) {
    constructor(path: unknown, options?: unknown) {
      super(path, ours(options));
    }
  }
  class WriteStream extends (fs.WriteStream as unknown as Stream<fs.WriteStream>) {
    constructor(path: unknown, options?: unknown) {
      super(path, ours(options));
    }
  }
  return {
    ReadStream,
    WriteStream,
    FileReadStream: ReadStream,
    FileWriteStream: WriteStream,
    createReadStream: (path: unknown, options?: unknown): fs.ReadStream =>
      new ReadStream(path, options),
    createWriteStream: (path: unknown, options?: unknown): fs.WriteStream =>
      new WriteStream(path, options),
  };
}
