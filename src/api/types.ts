/** The library's public types. The calls that it shares with Node have Node's own signatures. */
import type { Dirent, Mode, PathLike } from "node:fs";
import type * as Node from "node:fs/promises";
import type { Readable, Writable } from "node:stream";
import type { Statistics } from "../core/statistics.js";
import type { Process } from "./process.js";
import type { StreamOptions } from "./streams.js";

export type SharedHandleCall =
  | "appendFile"
  | "chmod"
  | "chown"
  | "close"
  | "datasync"
  | "fd"
  | "read"
  | "readFile"
  | "readv"
  | "stat"
  | "sync"
  | "truncate"
  | "utimes"
  | "write"
  | "writeFile"
  | "writev";

export interface FileHandle extends Pick<Node.FileHandle, SharedHandleCall>, AsyncDisposable {
  createReadStream(options?: StreamOptions): Readable;
  createWriteStream(options?: StreamOptions): Writable;
  readLines(options?: StreamOptions): AsyncIterable<string>;
}

export interface Dir extends AsyncIterable<Dirent> {
  readonly path: string;
  read(): Promise<Dirent | null>;
  close(): Promise<void>;
}

export type SharedCall =
  | "access"
  | "appendFile"
  | "chmod"
  | "chown"
  | "constants"
  | "copyFile"
  | "lchown"
  | "link"
  | "lstat"
  | "lutimes"
  | "mkdir"
  | "mkdtemp"
  | "readdir"
  | "readFile"
  | "readlink"
  | "realpath"
  | "rename"
  | "rm"
  | "rmdir"
  | "stat"
  | "statfs"
  | "symlink"
  | "truncate"
  | "unlink"
  | "utimes"
  | "writeFile";

/** An open volume. Paths start at its root, and no permission is checked. */
export interface FileSystem extends Pick<typeof Node, SharedCall>, AsyncDisposable {
  open(path: PathLike, flags?: string | number, mode?: Mode): Promise<FileHandle>;
  opendir(path: PathLike, options?: { recursive?: boolean }): Promise<Dir>;
  createReadStream(path: PathLike, options?: StreamOptions | BufferEncoding): Readable;
  createWriteStream(path: PathLike, options?: StreamOptions | BufferEncoding): Writable;
  /** Starts a first Pintos process, at the root. */
  startProcess(): Process;
  /** What the cache and the device have done. */
  statistics(): Statistics;
  /** Flushes, empties the cache and zeroes the counters. */
  resetStatistics(): Promise<void>;
  /** Makes every call that has returned durable. */
  sync(): Promise<void>;
  /** Waits for the calls under way, and leaves the image clean and unlocked. */
  close(): Promise<void>;
}
