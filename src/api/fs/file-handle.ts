/**
 * A descriptor, shaped as the `FileHandle` of `node:fs/promises`. What needs Node's events and
 * streams is in node/streaming-handle.ts.
 *
 * Each call and stream holds the descriptor. `close` tells the streams to end, and the descriptor
 * is closed when the last holder has let go.
 */
import { codedError, toBoolean, toObject } from "./arguments.js";

export type Promised = Record<string, (...args: unknown[]) => Promise<unknown>>;

export const HOLD = Symbol("hold");
export const ON_CLOSE = Symbol("onClose");
const DEFAULT_READ = 16384;

/** What `read` reads into and how, from any of the ways in which that can be given. */
export function readArguments([first, ...rest]: unknown[]): unknown[] {
  if (ArrayBuffer.isView(first) || rest.length > 0) return [first, ...rest];
  const options = toObject(first ?? undefined);
  return [options.buffer === undefined ? Buffer.alloc(DEFAULT_READ) : options.buffer, options];
}

/** Node's results have no prototype. */
function bare<T extends object>(fields: T): T {
  return Object.setPrototypeOf(fields, null);
}

export class FileHandle {
  #fd: number;
  readonly #calls: Promised;
  readonly #holders = new Set<{ stop?: () => void }>();
  #closing: Promise<void> | undefined;
  #whenUnheld: (() => void) | undefined;
  #hasWebStream = false;

  constructor(fd: number, calls: Promised) {
    this.#fd = fd;
    this.#calls = calls;
  }

  get fd(): number {
    return this.#fd;
  }

  read(...given: unknown[]) {
    return this.#holding("read", async (read) => {
      const [buffer, ...rest] = ArrayBuffer.isView(given[0]) ? given : readArguments([given[0]]);
      return bare({ bytesRead: (await read(buffer, ...rest)) as number, buffer });
    });
  }

  write(buffer: unknown, ...rest: unknown[]) {
    return this.#holding("write", async (write) => {
      const isEmpty = (buffer as ArrayBufferView)?.byteLength === 0;
      return bare({ bytesWritten: isEmpty ? 0 : await write(buffer, ...rest), buffer });
    });
  }

  async readv(buffers: unknown, position?: unknown) {
    return bare({ bytesRead: await this.#call("readv", buffers, position), buffers });
  }

  writev(buffers: unknown, ...[position]: unknown[]) {
    return this.#holding("writev", async (writev) => {
      const isEmpty = Array.isArray(buffers) && buffers.length === 0;
      return bare({ bytesWritten: isEmpty ? 0 : await writev(buffers, position), buffers });
    });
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

  /** A stream of bytes, as in Node 22 and later. */
  readableWebStream(options?: unknown): ReadableStream<Uint8Array> {
    if (this.#closing || this.#hasWebStream) {
      const state = this.#closing ? "closed" : "locked";
      throw codedError("ERR_INVALID_STATE", `Invalid state: The FileHandle is ${state}`);
    }
    const autoClose = toBoolean(toObject(options).autoClose ?? false, "options.autoClose");
    this.#hasWebStream = true;
    let release: (() => void) | undefined;
    const letGo = () => {
      release?.();
      release = undefined;
    };
    const end = (controller: {
      close(): void;
      byobRequest?: { respond(count: number): void } | null;
    }) => {
      letGo();
      controller.close();
      controller.byobRequest?.respond(0);
    };
    return new ReadableStream({
      type: "bytes",
      autoAllocateChunkSize: DEFAULT_READ,
      start: (controller) => {
        release = this[HOLD](() => end(controller));
      },
      pull: async (controller) => {
        const request = controller.byobRequest!;
        const { bytesRead } = await this.read(request.view).catch(async (error) => {
          letGo();
          if (autoClose) await this.close();
          throw error;
        });
        if (!release) return;
        if (bytesRead > 0) return request.respond(bytesRead);
        letGo();
        if (autoClose) await this.close();
        end(controller);
      },
      cancel: async () => {
        letGo();
        if (autoClose) await this.close();
      },
    });
  }

  /** It is bound, as Node's is. */
  readonly close = (): Promise<void> => {
    if (this.#fd < 0) return Promise.resolve();
    if (this.#closing) return this.#closing;
    this.#closing = new Promise((done) => {
      this.#whenUnheld = () => done(this.#closeDescriptor());
    });
    if (this.#holders.size === 0) this.#whenUnheld!();
    this[ON_CLOSE]();
    return this.#closing;
  };

  [Symbol.asyncDispose]() {
    return this.close();
  }

  /** Keeps the descriptor open until what this returns is called. `close` calls `stop`. */
  [HOLD](stop?: () => void): () => void {
    const holder = { stop };
    this.#holders.add(holder);
    return () => {
      if (this.#holders.delete(holder) && this.#holders.size === 0) this.#whenUnheld?.();
    };
  }

  [ON_CLOSE](): void {
    for (const { stop } of [...this.#holders]) stop?.();
  }

  async #closeDescriptor(): Promise<void> {
    const fd = this.#fd;
    this.#fd = -1;
    this.#whenUnheld = undefined;
    try {
      await this.#calls.close!(fd);
    } catch (error) {
      // Closing a volume has closed all its files.
      if (!(error as Error).message.includes("the volume is closed")) throw error;
    }
  }

  #call(syscall: string, ...args: unknown[]): Promise<unknown> {
    return this.#holding(syscall, (call) => call(...args));
  }

  /** `use` is given the call of that name, on this descriptor. */
  async #holding<T>(syscall: string, use: (call: Promised[string]) => Promise<T>): Promise<T> {
    if (this.#fd < 0) throw Object.assign(codedError("EBADF", "file closed"), { syscall });
    const release = this[HOLD]();
    try {
      return await use((...args) => this.#calls[syscall]!(this.#fd, ...args));
    } finally {
      release();
    }
  }
}
