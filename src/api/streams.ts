/** Read and write streams over a file handle that may still be opening. */
import { Readable, Writable } from "node:stream";
import { toInteger } from "./arguments.js";

export interface StreamOptions {
  flags?: string | number;
  mode?: number;
  encoding?: BufferEncoding | null;
  start?: number;
  /** For reading: the last byte, inclusive. */
  end?: number;
  autoClose?: boolean;
  highWaterMark?: number;
  signal?: AbortSignal;
  /** For writing: sync before closing. */
  flush?: boolean;
}

/** What a stream needs of a handle. */
interface Handle {
  read(
    buffer: Buffer,
    offset: number,
    length: number,
    position: number | null,
  ): Promise<{ bytesRead: number }>;
  write(
    buffer: Buffer,
    offset: number,
    length: number,
    position: number | null,
  ): Promise<{ bytesWritten: number }>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

type Done = (error?: Error | null) => void;

/** The hooks that open a stream's handle, and close it. */
function lifeCycle(open: () => Promise<Handle>, options: StreamOptions) {
  const state = {
    handle: undefined as Handle | undefined,
    position: options.start === undefined ? null : toInteger(options.start, "start"),
  };
  const hooks = {
    highWaterMark: options.highWaterMark ?? 64 * 1024,
    signal: options.signal,
    construct(done: Done) {
      open().then((handle) => {
        state.handle = handle;
        done();
      }, done);
    },
    destroy(error: Error | null, done: Done) {
      if (!state.handle || options.autoClose === false) done(error);
      else state.handle.close().then(() => done(error), done);
    },
  };
  return { state, hooks };
}

export function readStream(open: () => Promise<Handle>, options: StreamOptions): Readable {
  const { state, hooks } = lifeCycle(open, options);
  let left = (options.end ?? Number.POSITIVE_INFINITY) + 1 - (options.start ?? 0);
  return new Readable({
    ...hooks,
    encoding: options.encoding ?? undefined,
    read(size) {
      const chunk = Buffer.allocUnsafeSlow(Math.max(0, Math.min(size, left)));
      state.handle!.read(chunk, 0, chunk.length, state.position).then(
        ({ bytesRead }) => {
          left -= bytesRead;
          if (state.position !== null) state.position += bytesRead;
          this.push(bytesRead > 0 ? chunk.subarray(0, bytesRead) : null);
        },
        (error) => this.destroy(error),
      );
    },
  });
}

export function writeStream(open: () => Promise<Handle>, options: StreamOptions): Writable {
  const { state, hooks } = lifeCycle(open, options);
  const writeAll = async (chunk: Buffer): Promise<void> => {
    for (let done = 0; done < chunk.length; ) {
      const { bytesWritten } = await state.handle!.write(
        chunk,
        done,
        chunk.length - done,
        state.position,
      );
      done += bytesWritten;
      if (state.position !== null) state.position += bytesWritten;
    }
  };
  return new Writable({
    ...hooks,
    defaultEncoding: options.encoding ?? undefined,
    write: (chunk, _, done) => void writeAll(chunk).then(() => done(), done),
    final: (done) => (options.flush ? void state.handle!.sync().then(() => done(), done) : done()),
  });
}
