/** The arguments of `node:fs`, read as Node reads them and refused with Node's codes. */

import type { Time } from "../../encoding/time.js";
import { timeFromMs } from "../../encoding/time.js";
import { PERMISSIONS } from "../../format/inode.js";
import { wallNow } from "../../threads/timers.js";
import { flagsFrom, OPEN_FLAGS } from "../open-flags.js";
import { SLASH } from "../walk.js";
import type { Platform } from "./platform.js";

export type Encoding = BufferEncoding | "buffer" | null;

/** An object of options as a caller gave it. Only `encoding` and `signal` have been checked. */
export interface Options extends Record<string, unknown> {
  encoding?: Encoding;
  signal?: AbortSignal;
}

/** A process's own umask would make the same script give different images. */
export const UMASK = 0o022;
export const INT32_MAX = 2 ** 31 - 1;
const UINT32_MAX = 2 ** 32 - 1;
const NO_OPTIONS: Options = Object.freeze({});

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_SYNC } = OPEN_FLAGS;
const BACKSLASH = 0x5c;

let inspect = (value: unknown): string =>
  typeof value === "string" ? `'${value}'` : Object(value) === value ? tagOf(value) : String(value);

/** Gives messages a fuller way to show a wrong argument. It changes nothing but their words. */
export function showValuesWith(show: (value: unknown) => string): void {
  inspect = show;
}

/** Unlike `instanceof`, this also knows objects from another realm, such as Jest's sandbox. */
function tagOf(value: unknown): string {
  return Object.prototype.toString.call(value);
}

export function codedError(code: string, message: string, Kind: ErrorConstructor = Error): Error {
  return Object.assign(new Kind(message), { code });
}

/** The errnos that `cp` and `rm` raise themselves, which every system numbers alike. */
const REFUSALS = { EEXIST: 17, ENOTDIR: 20, EISDIR: 21, EINVAL: 22 };
export type Refusal = keyof typeof REFUSALS;

/** Shaped as Node's `SystemError`, whose `code` is Node's own and whose `info` has the errno's. */
export function systemError(
  code: string,
  info: { code: Refusal; message: string; syscall: string; path: string },
  message = info.message,
): Error {
  const details = { errno: REFUSALS[info.code], syscall: info.syscall, path: info.path };
  const more = { name: "SystemError", info: { ...info, ...details } };
  return Object.assign(codedError(code, message), details, more);
}

export function wrongType(name: string, expected: string, value: unknown): Error {
  const message = `The "${name}" argument must be ${expected}. Received ${inspect(value)}`;
  return codedError("ERR_INVALID_ARG_TYPE", message, TypeError);
}

export function wrongValue(name: string, value: unknown): Error {
  const message = `The argument '${name}' is invalid. Received ${inspect(value)}`;
  return codedError("ERR_INVALID_ARG_VALUE", message, TypeError);
}

export function outOfRange(name: string, range: string, value: unknown): Error {
  const message = `The value of "${name}" is out of range. It must be ${range}. Received ${value}`;
  return codedError("ERR_OUT_OF_RANGE", message, RangeError);
}

function isBytes(value: unknown): value is Uint8Array {
  return ArrayBuffer.isView(value) && tagOf(value) === "[object Uint8Array]";
}

export function toPath(platform: Platform, path: unknown, name = "path"): Buffer {
  const isUrl = typeof path === "object" && (path as URL)?.href && (path as URL).protocol;
  const plain = isUrl ? platform.pathOfUrl(path as URL) : path;
  if (typeof plain !== "string" && !isBytes(plain)) {
    throw wrongType(name, "a string, Buffer or URL", path);
  }
  if (typeof plain === "string" ? plain.includes("\0") : plain.includes(0))
    throw wrongValue(name, path);
  const bytes = Buffer.from(plain);
  for (let at = 0; platform.backslashSeparates && at < bytes.length; at++)
    if (bytes[at] === BACKSLASH) bytes[at] = SLASH;
  return bytes;
}

/** For a call that takes an encoding in place of its options. */
export function toOptions(given: unknown): Options {
  if (given === undefined || given === null || typeof given === "function") return NO_OPTIONS;
  if (typeof given !== "string" && typeof given !== "object") {
    throw wrongType("options", "a string or an object", given);
  }
  const options = (typeof given === "string" ? { encoding: given } : given) as Options;
  const { encoding } = options;
  if (encoding && encoding !== "buffer" && !Buffer.isEncoding(encoding)) {
    throw wrongValue("encoding", encoding);
  }
  toSignal(options.signal);
  return options;
}

export function toSignal(signal: unknown): AbortSignal | undefined {
  if (signal === undefined || (signal && typeof signal === "object" && "aborted" in signal)) {
    return signal as AbortSignal | undefined;
  }
  throw wrongType("options.signal", "an AbortSignal", signal);
}

export function toObject(given: unknown, name = "options"): Options {
  if (given === undefined) return NO_OPTIONS;
  if (given === null || typeof given !== "object" || Array.isArray(given)) {
    throw wrongType(name, "an object", given);
  }
  return given as Options;
}

export function toBoolean(value: unknown, name: string): boolean {
  if (typeof value === "boolean") return value;
  throw wrongType(name, "a boolean", value);
}

/** An option that may be left out, but that must be a boolean if its name is there at all. */
export function toSwitch(options: Options, name: string, otherwise = false): boolean {
  return name in options ? toBoolean(options[name], `options.${name}`) : otherwise;
}

export function toFunction(value: unknown, name: string): (...args: unknown[]) => unknown {
  if (typeof value === "function") return value as (...args: unknown[]) => unknown;
  throw wrongType(name, "a function", value);
}

export function abortError(signal: AbortSignal): Error {
  const error = new Error("The operation was aborted", { cause: signal.reason });
  return Object.assign(error, { name: "AbortError", code: "ABORT_ERR" });
}

export function checkNotAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal);
}

export function toFlags({ constants }: Platform, flags: unknown): number {
  if (typeof flags === "number")
    return flagsFrom(constants, toInteger(flags, "flags", -INT32_MAX - 1, INT32_MAX));
  if (flags === undefined || flags === null || flags === "r") return O_RDONLY;
  if (typeof flags !== "string" || !/^(rs?|sr|[wa]x?|x[wa]|as|sa)\+?$/.test(flags)) {
    throw wrongValue("flags", flags);
  }
  const when = (letter: string, bits: number) => (flags.includes(letter) ? bits : 0);
  const access = when("+", O_RDWR) || (flags.includes("r") ? O_RDONLY : O_WRONLY);
  const making = when("w", O_CREAT | O_TRUNC) | when("a", O_CREAT | O_APPEND);
  return access | making | when("x", O_EXCL) | when("s", O_SYNC);
}

export function toInteger(value: unknown, name: string, least = 0, most = Number.MAX_SAFE_INTEGER) {
  if (typeof value !== "number") throw wrongType(name, "a number", value);
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw outOfRange(name, `an integer from ${least} to ${most}`, value);
}

export function toDescriptor(fd: unknown): number {
  return toInteger(fd, "fd", 0, INT32_MAX);
}

export function toLength(length: unknown = 0): number {
  return Math.max(0, toInteger(length, "len", Number.MIN_SAFE_INTEGER));
}

export function toMode(mode: unknown): number {
  if (typeof mode !== "string") return toInteger(mode, "mode", 0, UINT32_MAX) & PERMISSIONS;
  if (!/^[0-7]+$/.test(mode)) throw wrongValue("mode", mode);
  return toMode(Number.parseInt(mode, 8));
}

/** The mode of `access` or of `copyFile`. */
export function toThreeBits(mode: unknown): number {
  return toInteger(typeof mode === "number" ? Math.trunc(mode) : (mode ?? 0), "mode", 0, 7);
}

/** -1 leaves an owner as it is. */
export function toOwner(uid: unknown, gid: unknown): { uid?: number; gid?: number } {
  const id = (value: unknown, name: string) =>
    toInteger(value, name, -1, UINT32_MAX) >>> 0 === UINT32_MAX ? undefined : (value as number);
  return { uid: id(uid, "uid"), gid: id(gid, "gid") };
}

function toTime(time: unknown): Time {
  if (typeof time === "number" && time < 0 && Number.isFinite(time)) return timeFromMs(wallNow());
  const isSeconds = typeof time === "string" || typeof time === "number";
  const isDate = tagOf(time) === "[object Date]";
  const ms = isDate ? Number(time) : isSeconds ? Number(time) * 1000 : Number.NaN;
  if (Number.isFinite(ms)) return timeFromMs(ms);
  throw wrongType("time", "a Date, or a time in seconds", time);
}

export function toTimes(atime: unknown, mtime: unknown): { atime: Time; mtime: Time } {
  return { atime: toTime(atime), mtime: toTime(mtime) };
}

export function toView(view: unknown, name = "buffer"): Buffer {
  if (Buffer.isBuffer(view)) return view;
  if (ArrayBuffer.isView(view)) return Buffer.from(view.buffer, view.byteOffset, view.byteLength);
  throw wrongType(name, "a Buffer, TypedArray or DataView", view);
}

export function toViews(views: unknown): Buffer[] {
  if (!Array.isArray(views)) throw wrongType("buffers", "an array of views", views);
  return Array.from(views, (view) => toView(view, "buffers"));
}

export function toBytes(data: unknown, encoding?: Encoding): Buffer {
  if (typeof data !== "string") return toView(data, "data");
  return Buffer.from(data, (encoding || "utf8") as BufferEncoding);
}

export function encoded(bytes: Buffer, encoding: Encoding | undefined): string | Buffer {
  return !encoding || encoding === "buffer" ? bytes : bytes.toString(encoding);
}
