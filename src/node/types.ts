/** The library's public types. The calls that it shares with Node have Node's own signatures. */
import type * as NodeFs from "node:fs";
import type * as Node from "node:fs/promises";
import type { Process } from "../api/process.js";
import type { Snapshots } from "../api/snapshots.js";
import type { Statistics } from "../core/monitor.js";
import type { Trace, TracedOperation } from "../tools/trace/events.js";

export interface FileHandle extends Node.FileHandle {}

/** Node has had these since version 22. A volume has them on every version. */
interface GlobOptions {
  cwd?: string | URL;
  exclude?: string[] | ((path: string) => boolean);
}
type TypedGlobOptions = Omit<GlobOptions, "exclude"> & {
  withFileTypes: true;
  exclude?: string[] | ((entry: NodeFs.Dirent) => boolean);
};
type Patterns = string | readonly string[];
type GlobCallback<T> = (error: NodeJS.ErrnoException | null, matches: T[]) => void;

interface PromisedGlob {
  glob(patterns: Patterns, options: TypedGlobOptions): AsyncIterable<NodeFs.Dirent>;
  glob(patterns: Patterns, options?: GlobOptions): AsyncIterable<string>;
}

interface Glob {
  glob(patterns: Patterns, callback: GlobCallback<string>): void;
  glob(patterns: Patterns, options: TypedGlobOptions, callback: GlobCallback<NodeFs.Dirent>): void;
  glob(patterns: Patterns, options: GlobOptions, callback: GlobCallback<string>): void;
  globSync(patterns: Patterns, options: TypedGlobOptions): NodeFs.Dirent[];
  globSync(patterns: Patterns, options?: GlobOptions): string[];
}

/** All of `node:fs`, on one volume. */
export type Fs = typeof NodeFs & Glob & { promises: PromisedGlob };

export type SharedCall =
  | "access"
  | "appendFile"
  | "chmod"
  | "chown"
  | "constants"
  | "copyFile"
  | "cp"
  | "lchown"
  | "link"
  | "lstat"
  | "lutimes"
  | "mkdir"
  | "mkdtemp"
  | "open"
  | "opendir"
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

type BothFamilies = Pick<typeof Node, SharedCall> & PromisedGlob & Omit<Fs, "close">;

/** An open volume. Paths start at its root, and no permission is checked. */
export interface FileSystem extends BothFamilies, AsyncDisposable {
  /** The volume as exactly `node:fs`, where a call that lacks its callback is an error. */
  readonly fs: Fs;
  /** Keeps the volume as it is, shows what has changed since, and goes back. */
  readonly snapshots: Snapshots;
  /** Tells `listener` of each operation and its blocks, until the trace is stopped. */
  trace(listener: (operation: TracedOperation) => void): Promise<Trace>;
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
  close(fd: number, callback?: NodeFs.NoParamCallback): void;
}
