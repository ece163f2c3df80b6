/** The arguments of `node:fs/promises`, read as Node reads them and refused with Node's codes. */
import { constants, type PathLike, type TimeLike } from "node:fs";
import { fileURLToPath } from "node:url";
import { inspect } from "node:util";
import { timeFromMs } from "../core/environment.js";
import { PERMISSIONS } from "../format/inode.js";
import type { Time } from "../os/metadata.js";

export type Encoding = BufferEncoding | "buffer" | null;

/** The options that our calls look at. Each call uses those that Node's does. */
export interface Options {
  encoding?: Encoding;
  flag?: string | number;
  mode?: string | number;
  flush?: boolean;
  signal?: AbortSignal;
  bigint?: boolean;
  recursive?: boolean;
  force?: boolean;
  withFileTypes?: boolean;
}
export type OptionsOrEncoding = Options | Encoding | undefined;

/** A process's own umask would make the same script give different images. */
export const UMASK = 0o022;

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_DSYNC = 0 } = constants;

export function invalid(code: string, name: string, value: unknown): Error {
  const Kind = code === "ERR_OUT_OF_RANGE" ? RangeError : TypeError;
  return Object.assign(new Kind(`The argument '${name}' is invalid. Received ${inspect(value)}`), {
    code,
  });
}

export function toPath(path: PathLike): Buffer {
  const plain = path instanceof URL ? fileURLToPath(path) : path;
  if (typeof plain !== "string" && !((plain as unknown) instanceof Uint8Array)) {
    throw invalid("ERR_INVALID_ARG_TYPE", "path", path);
  }
  const bytes = Buffer.from(plain);
  if (bytes.includes(0)) throw invalid("ERR_INVALID_ARG_VALUE", "path", path);
  return bytes;
}

export function toOptions(given: OptionsOrEncoding): Options {
  const options = typeof given === "string" ? { encoding: given } : (given ?? {});
  const { encoding, signal } = options;
  if (encoding && encoding !== "buffer" && !Buffer.isEncoding(encoding)) {
    throw invalid("ERR_INVALID_ARG_VALUE", "encoding", encoding);
  }
  checkNotAborted(signal);
  return options;
}

export function checkNotAborted(signal: AbortSignal | undefined): void {
  if (!signal?.aborted) return;
  const error = new Error("The operation was aborted", { cause: signal.reason });
  throw Object.assign(error, { name: "AbortError", code: "ABORT_ERR" });
}

export function toFlags(flags: string | number): number {
  if (typeof flags === "number") return flags;
  if (!/^(rs?|sr|[wa]x?|x[wa]|as|sa)\+?$/.test(flags))
    throw invalid("ERR_INVALID_ARG_VALUE", "flags", flags);
  const when = (letter: string, bits: number) => (flags.includes(letter) ? bits : 0);
  const access = when("+", O_RDWR) || (flags.includes("r") ? O_RDONLY : O_WRONLY);
  return (
    access |
    when("w", O_CREAT | O_TRUNC) |
    when("a", O_CREAT | O_APPEND) |
    when("x", O_EXCL) |
    when("s", O_DSYNC)
  );
}

export function toInteger(
  value: unknown,
  name: string,
  least = 0,
  most = Number.MAX_SAFE_INTEGER,
): number {
  const number = typeof value === "bigint" ? Number(value) : value;
  if (typeof number !== "number") throw invalid("ERR_INVALID_ARG_TYPE", name, value);
  if (!Number.isInteger(number) || number < least || number > most)
    throw invalid("ERR_OUT_OF_RANGE", name, value);
  return number;
}

/** Undefined stands for the file's own position. */
export function toPosition(position: unknown): number | undefined {
  const isCurrent = position === null || position === undefined || Number(position) === -1;
  return isCurrent ? undefined : toInteger(position, "position");
}

export function toLength(length: unknown = 0): number {
  return Math.max(0, toInteger(length, "len", Number.MIN_SAFE_INTEGER));
}

export function toMode(mode: string | number): number {
  if (typeof mode !== "string") return toInteger(mode, "mode", 0, 2 ** 32 - 1) & PERMISSIONS;
  if (!/^[0-7]+$/.test(mode)) throw invalid("ERR_INVALID_ARG_VALUE", "mode", mode);
  return Number.parseInt(mode, 8) & PERMISSIONS;
}

/** -1 leaves an owner as it is. */
export function toOwner(uid: number, gid: number): { uid?: number; gid?: number } {
  const id = (value: number, name: string) =>
    toInteger(value, name, -1, 2 ** 32 - 1) >>> 0 === 2 ** 32 - 1 ? undefined : value;
  return { uid: id(uid, "uid"), gid: id(gid, "gid") };
}

export function toTimes(atime: TimeLike, mtime: TimeLike): { atime: Time; mtime: Time } {
  const toTime = (time: TimeLike): Time => {
    const ms = time instanceof Date ? time.getTime() : Number(time) * 1000;
    if (!Number.isFinite(ms) || time === null) throw invalid("ERR_INVALID_ARG_TYPE", "time", time);
    return timeFromMs(ms);
  };
  return { atime: toTime(atime), mtime: toTime(mtime) };
}

export function toBytes(data: unknown, encoding?: Encoding): Buffer {
  if (typeof data === "string")
    return Buffer.from(data, encoding === "buffer" ? "utf8" : (encoding ?? "utf8"));
  if (ArrayBuffer.isView(data)) return Buffer.from(data.buffer, data.byteOffset, data.byteLength);
  throw invalid("ERR_INVALID_ARG_TYPE", "data", data);
}

export function encoded(bytes: Buffer, encoding: Encoding | undefined): string | Buffer {
  return !encoding || encoding === "buffer" ? bytes : bytes.toString(encoding);
}
