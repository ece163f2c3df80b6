/**
 * The calls of `node:fs` that we make on the host. They are taken once, at load, so a program that
 * lays a volume over `node:fs` does not lay it under the volume too. Paths go in and come out as
 * `path-text.ts` has them.
 */
import node from "node:fs";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { ignoring } from "../device/errors.js";
import { bytesOf, hasRawBytes, textOf } from "./path-text.js";

export type HostPath = string | Buffer | URL;

const taken = { ...node };
const realpath = node.realpathSync.native;
const CHUNK_BYTES = 64 * 1024;

const encode = <T>(path: T) =>
  typeof path === "string" && hasRawBytes(path) ? bytesOf(path) : path;

/** The same function, for paths in its first `count` arguments. */
function onPaths<F extends (...args: never[]) => unknown>(call: F, count = 1): F {
  const encoded = (...args: never[]) => {
    for (let index = 0; index < count; index++) args[index] = encode(args[index]) as never;
    return call(...args);
  };
  return encoded as F;
}

function withFile<T>(path: string | number, flag: string, mode: number, use: (fd: number) => T): T {
  if (typeof path === "number") return use(path);
  const fd = taken.openSync(encode(path), flag, mode);
  try {
    return use(fd);
  } finally {
    taken.closeSync(fd);
  }
}

/** Node's own, like its `writeFileSync`, makes its calls through `node:fs` as that is by then. */
function readFileSync(path: string | number): Buffer;
function readFileSync(path: string | number, encoding: "utf8"): string;
function readFileSync(path: string | number, encoding?: "utf8"): Buffer | string {
  const chunks: Buffer[] = [];
  withFile(path, "r", 0, (fd) => {
    const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
    for (let count = taken.readSync(fd, chunk); count > 0; count = taken.readSync(fd, chunk))
      chunks.push(Buffer.from(chunk.subarray(0, count)));
  });
  return encoding ? textOf(Buffer.concat(chunks)) : Buffer.concat(chunks);
}

function writeFileSync(
  path: string,
  contents: string | Buffer,
  { flag = "w", mode = 0o666, flush = false } = {},
): void {
  const bytes = Buffer.from(contents);
  withFile(path, flag, mode, (fd) => {
    for (let done = 0; done < bytes.length; ) done += taken.writeSync(fd, bytes, done);
    if (flush) taken.fsyncSync(fd);
  });
}

const open = onPaths(taken.open);
const streamCalls = { ...taken, open };

export const fs = {
  ...pick("constants", "close", "closeSync", "fchmodSync", "fchownSync", "fstatSync"),
  ...pick("read", "readSync", "readvSync", "write", "writeSync", "writev", "writevSync"),
  ...pick("fdatasync", "fdatasyncSync", "fsync", "fsyncSync", "ftruncateSync"),
  accessSync: onPaths(taken.accessSync),
  chmodSync: onPaths(taken.chmodSync),
  existsSync: onPaths(taken.existsSync),
  lchownSync: onPaths(taken.lchownSync),
  linkSync: onPaths(taken.linkSync, 2),
  lstatSync: onPaths(taken.lstatSync),
  lutimesSync: onPaths(taken.lutimesSync),
  mkdirSync: onPaths(taken.mkdirSync),
  openSync: onPaths(taken.openSync),
  readdirSync: onPaths(taken.readdirSync),
  renameSync: onPaths(taken.renameSync, 2),
  rmdirSync: onPaths(taken.rmdirSync),
  statfsSync: onPaths(taken.statfsSync),
  statSync: onPaths(taken.statSync),
  symlinkSync: onPaths(taken.symlinkSync, 2),
  unlinkSync: onPaths(taken.unlinkSync),
  promises: { open: onPaths(taken.promises.open) },
  readFileSync,
  writeFileSync,
  readlinkSync: (path: string | Buffer) => textOf(taken.readlinkSync(encode(path), "buffer")),
  realpathSync: (path: string | Buffer) => textOf(realpath(encode(path), "buffer")),
  createReadStream: (path: string | Buffer, highWaterMark?: number) =>
    new taken.ReadStream(...([path, { fs: streamCalls, highWaterMark }] as unknown as [])),
  createWriteStream: (fd: number, flush: boolean) =>
    new taken.WriteStream(...(["", { fs: streamCalls, fd, flush }] as unknown as [])),
};

function pick<Name extends keyof typeof taken>(...names: Name[]): Pick<typeof taken, Name> {
  return Object.fromEntries(names.map((name) => [name, taken[name]])) as Pick<typeof taken, Name>;
}

export function removeIfThere(path: string): void {
  try {
    fs.unlinkSync(path);
  } catch (error) {
    ignoring("ENOENT")(error);
  }
}

/** Node's own `resolve` would garble a working directory whose name is not UTF-8. */
export function absolutePath(path: string): string {
  return path.startsWith("/") ? resolve(path) : resolve(fs.realpathSync("."), path);
}

/** A path in any form that `node:fs` takes. */
export function pathText(path: HostPath): string {
  if (typeof path === "string") return path;
  return path instanceof Uint8Array ? textOf(Buffer.from(path)) : fileURLToPath(path);
}

/** Node has put U+FFFD for each byte of an argument that is not UTF-8. Linux still has them. */
export function rawArguments(args: string[]): string[] {
  if (!args.some((arg) => arg.includes("\ufffd")) || !fs.existsSync("/proc/self/cmdline"))
    return args;
  const raw = readFileSync("/proc/self/cmdline", "utf8").split("\0").filter(hasRawBytes);
  const restore = (arg: string) => {
    const index = raw.findIndex((one) => bytesOf(one).toString() === arg);
    return index < 0 ? arg : raw.splice(index, 1)[0]!;
  };
  return args.map(restore);
}
