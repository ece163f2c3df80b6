/** The parts of a `FileHandle` that need Node: its events, its streams and its lines. */
import { EventEmitter } from "node:events";
import { createInterface } from "node:readline";
import { FileHandle, ON_CLOSE, type Promised } from "../api/fs/file-handle.js";
import type { streamsOver } from "./streams.js";

type Streams = ReturnType<typeof streamsOver>;

// A handle is an EventEmitter, but its own module must load where there is none.
Object.setPrototypeOf(FileHandle.prototype, EventEmitter.prototype);

export class StreamingHandle extends FileHandle {
  readonly #streams: Streams;

  constructor(fd: number, calls: Promised, streams: Streams) {
    super(fd, calls);
    this.#streams = streams;
  }

  createReadStream(options?: object) {
    return new this.#streams.ReadStream(undefined, { ...options, fd: this });
  }

  createWriteStream(options?: object) {
    return new this.#streams.WriteStream(undefined, { ...options, fd: this });
  }

  readLines(options?: object) {
    const input = this.createReadStream(options);
    return createInterface({ input, crlfDelay: Number.POSITIVE_INFINITY });
  }

  override [ON_CLOSE](): void {
    super[ON_CLOSE]();
    (this as unknown as EventEmitter).emit("close");
  }
}
