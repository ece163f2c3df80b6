/**
 * A device on a file of the origin's private filesystem (OPFS). The browser gives a file's access
 * handle to one writer at a time, and takes it back when that worker ends.
 */
import type { Device } from "../device/device.js";
import { type ErrnoName, FsError } from "../device/errors.js";
import type { Thread } from "../threads/thread.js";
import { sleep } from "../threads/timers.js";

/** The parts of the browser's interfaces that we use. */
interface AccessHandle {
  read(into: Uint8Array, options: { at: number }): number;
  write(from: Uint8Array, options: { at: number }): number;
  getSize(): number;
  truncate(size: number): void;
  flush(): void;
  close(): void;
}
interface Directory {
  getDirectoryHandle(name: string): Promise<Directory>;
  getFileHandle(name: string, options: { create: boolean }): Promise<FileEntry>;
}
interface FileEntry {
  createSyncAccessHandle(options: { mode: "read-only" | "readwrite" }): Promise<AccessHandle>;
}
interface Scope {
  FileSystemSyncAccessHandle?: unknown;
  navigator: { storage: { getDirectory(): Promise<Directory> } };
}

const NO_QUOTA = "the browser allows this site no more storage; free some, or use a smaller size";
const FAILURES: Record<string, [ErrnoName, string]> = {
  QuotaExceededError: ["ENOSPC", NO_QUOTA],
  NoModificationAllowedError: ["EBUSY", "it is open in another tab or worker; close it there"],
  NotFoundError: ["ENOENT", "no such file or directory"],
  TypeMismatchError: ["EINVAL", "it is a directory, or its path leads through a file"],
  SecurityError: ["EACCES", "the browser denies this site storage; use openMemory"],
};
/** After a page is reloaded, its old worker may hold the file for a moment longer. */
const BUSY_TRIES = 10;
const BUSY_PAUSE_MS = 100;

function failure(action: string, name: string, error: unknown): FsError {
  const [code, cause] = FAILURES[(error as Error).name] ?? ["EIO", (error as Error).message];
  return new FsError(code, `cannot ${action} ${name}: ${cause}`);
}

async function entryAt(path: string, create: boolean): Promise<FileEntry> {
  const names = path.split("/").filter((name) => name !== "" && name !== ".");
  let directory = await (globalThis as unknown as Scope).navigator.storage.getDirectory();
  for (const name of names.slice(0, -1)) directory = await directory.getDirectoryHandle(name);
  return directory.getFileHandle(names.at(-1) ?? "", { create });
}

export class OpfsDevice implements Device {
  size: number;

  constructor(
    readonly name: string,
    private readonly handle: AccessHandle,
  ) {
    this.size = handle.getSize();
  }

  static async open(path: string, access: "read" | "write" | "create"): Promise<OpfsDevice> {
    if (typeof path !== "string") throw new FsError("EINVAL", "an image's path must be a string");
    if (!(globalThis as unknown as Scope).FileSystemSyncAccessHandle) {
      throw new FsError(
        "ENOTSUP",
        `cannot open ${path}: a browser allows that only in a dedicated worker, on HTTPS or ` +
          "localhost; call this in a `new Worker`, or use openMemory",
      );
    }
    const mode = access === "read" ? "read-only" : "readwrite";
    for (let tries = 1; ; tries++) {
      try {
        const entry = await entryAt(path, access === "create");
        return new OpfsDevice(path, await entry.createSyncAccessHandle({ mode }));
      } catch (error) {
        const refusal = failure("open", path, error);
        if (refusal.code !== "EBUSY" || tries === BUSY_TRIES) throw refusal;
      }
      await sleep(BUSY_PAUSE_MS);
    }
  }

  *read(block: number, buffers: Buffer[]): Thread<void> {
    for (const [index, buffer] of buffers.entries())
      this.transfer("read", buffer, (block + index) * buffer.length);
  }

  *write(block: number, buffers: Buffer[]): Thread<void> {
    const bytes = buffers.length === 1 ? buffers[0]! : Buffer.concat(buffers);
    this.transfer("write", bytes, block * buffers[0]!.length);
  }

  *flush(): Thread<void> {
    this.attempt("flush", () => this.handle.flush());
  }

  *discard(): Thread<boolean> {
    return false;
  }

  *close(): Thread<void> {
    this.handle.close();
  }

  /** Makes the file `size` bytes of zeros. */
  erase(size: number): void {
    // Growing first shows that the quota allows the size, while the old contents are still there.
    for (const length of [Math.max(size, this.size), 0, size])
      this.attempt("resize", () => this.handle.truncate(length));
    this.size = size;
  }

  /** The browser may move fewer bytes than it was asked to. A count past them is an error code. */
  private transfer(action: "read" | "write", bytes: Buffer, position: number): void {
    for (let done = 0; done < bytes.length; ) {
      const rest = done > 0 ? bytes.subarray(done) : bytes;
      const count = this.attempt(action, () => this.handle[action](rest, { at: position + done }));
      if (!(count > 0 && count <= rest.length)) {
        throw action === "write"
          ? new FsError("ENOSPC", `cannot write ${this.name}: ${NO_QUOTA}`)
          : new FsError("EIO", `cannot read ${this.name} at byte ${position + done}`);
      }
      done += count;
    }
  }

  private attempt<T>(action: string, call: () => T): T {
    try {
      return call();
    } catch (error) {
      throw failure(action, this.name, error);
    }
  }
}
