/**
 * The driver for the fuse-native package: loading it, mounting through it, and working around its
 * faults. The workarounds reach into the package, so its version is pinned.
 */
import { readdirSync, readlinkSync } from "node:fs";
import { createRequire } from "node:module";
import { constants } from "node:os";
import { Signal } from "../cache/signal.js";
import { timeFromMs } from "../core/environment.js";
import type { Volume } from "../core/volume.js";
import { i64, struct } from "../format/struct.js";
import { FsError, reasonOf } from "../os/errors.js";
import { cString } from "../os/libc.js";
import { connectionEnd } from "../os/mount.js";
import { errnoFor } from "./boundary.js";
import type { Connection, Driver, MountRequest } from "./driver.js";
import { nativeOperations } from "./native-operations.js";
import { helperOptions, type MountOptions } from "./options.js";

type Callback = (status: number, ...results: unknown[]) => void;
type Operation = (...args: unknown[]) => void;

interface FuseNative {
  _handlers: ((locals: Buffer, ...args: unknown[]) => void)[];
  _fuseOptions(): string;
  _open(done: (error?: Error) => void): void;
  _op_utimens: unknown;
  _op_getxattr: unknown;
  _op_listxattr: unknown;
}

const UTIMENS = 12;
/** Part of the package's record of the request that a thread is serving. */
const ThreadLocals = struct({ before: 104, atimeMs: i64, mtimeMs: i64 });
/** The package cuts its mount point and its options short at this many bytes. */
const MAX_ARGUMENT = 1023;
const { EIO, ENODATA, ENOTCONN, ERANGE } = constants.errno;

function refuse(cause: string): FsError {
  return new FsError("ENOTSUP", `${cause}; use the default driver, \`--driver direct\``);
}

function load(): new (directory: string, operations: object, options: object) => FuseNative {
  try {
    return createRequire(import.meta.url)("fuse-native");
  } catch (error) {
    throw refuse(
      `the fuse-native package is missing or cannot load (${reasonOf(error).split("\n")[0]})`,
    );
  }
}

function optionsFor(source: string, directory: string, options: MountOptions): string {
  if (options.allowOther)
    throw refuse("fuse-native cannot tell users apart, so it cannot take allow_other");
  if (options.writebackCache) throw refuse("fuse-native has no writeback_cache");
  // Each name of a file is its own inode to the kernel here, so attributes must not be cached.
  const tuning = [
    "use_ino",
    "big_writes",
    "attr_timeout=0",
    ...(options.directIo ? ["direct_io"] : []),
  ];
  const text = `-o${[...helperOptions(source, options), ...tuning].join(",")}`;
  if (Buffer.byteLength(text) > MAX_ARGUMENT || Buffer.byteLength(directory) > MAX_ARGUMENT) {
    throw refuse("the paths are too long for fuse-native");
  }
  return text;
}

function workAroundFaults(fuse: FuseNative, operations: Record<string, Operation>): void {
  // It passes the access time twice. Both times are still in its record of the request.
  const dispatch = fuse._handlers[UTIMENS]!;
  fuse._handlers[UTIMENS] = (locals, opcode, path, atimeLow) =>
    dispatch(locals, opcode, path, ThreadLocals.read(locals, 0), atimeLow);
  fuse._op_utimens = (
    done: Callback,
    path: string,
    times: { atimeMs: number; mtimeMs: number },
    atimeLow: number,
  ) => {
    if (times.atimeMs >>> 0 !== atimeLow) done(-EIO);
    else operations.utimens!(path, timeFromMs(times.atimeMs), timeFromMs(times.mtimeMs), done);
  };

  // It never checks that a value fits the caller's buffer.
  const deliver = (done: Callback, into: Buffer, status: number, value?: Buffer) => {
    if (status < 0 || !value) return done(status || -ENODATA, into.buffer);
    const fits = into.length === 0 || value.length <= into.length;
    if (fits) value.copy(into);
    return done(fits ? value.length : -ERANGE, into.buffer);
  };
  fuse._op_getxattr = (done: Callback, path: string, name: string, into: Buffer) =>
    operations.getxattr!(path, name, (status: number, value?: Buffer) =>
      deliver(done, into, status, value),
    );
  fuse._op_listxattr = (done: Callback, path: string, into: Buffer) =>
    operations.listxattr!(path, (status: number, names: Buffer[] = []) =>
      deliver(done, into, status, Buffer.concat(names.map(cString))),
    );
}

/** The package does not notice an unmount, so we watch the descriptor that it opened. */
function findConnection(): number {
  const isFuse = (fd: string) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`) === "/dev/fuse";
    } catch {
      return false;
    }
  };
  return Number(readdirSync("/proc/self/fd").find(isFuse));
}

export const mountNative: Driver = (request) => {
  const optionText = optionsFor(request.source, request.directory, request.options);
  const Fuse = load();
  return (volume) => connect(Fuse, optionText, volume, request);
};

async function connect(
  Fuse: ReturnType<typeof load>,
  optionText: string,
  volume: Volume,
  { directory, log }: MountRequest,
): Promise<Connection> {
  const changed = new Signal();
  let underWay = 0;
  let isOpen = true;

  const operations: Record<string, Operation> = {};
  for (const [request, operation] of Object.entries(nativeOperations(volume))) {
    const returnsCount = request === "read" || request === "write";
    operations[request] = async (...args) => {
      const done = args.pop() as Callback;
      if (!isOpen) return done(-ENOTCONN);
      underWay++;
      try {
        const results =
          (await (operation as (...args: unknown[]) => Promise<unknown[]>)(...args)) ?? [];
        if (returnsCount) done(results[0] as number);
        else done(0, ...results);
      } catch (error) {
        done(-errnoFor(error, log, { request, path: args[0] }));
      }
      if (log.isDebug) log.debug({ path: args[0] }, request);
      underWay--;
      changed.broadcast();
    };
  }

  const fuse = new Fuse(directory, operations, { timeout: false });
  fuse._fuseOptions = () => optionText;
  workAroundFaults(fuse, operations);
  await new Promise<void>((ready, fail) =>
    fuse._open((error) =>
      error ? fail(refuse(`fuse-native cannot mount ${directory}: ${error.message}`)) : ready(),
    ),
  );

  const close = (): void => {
    isOpen = false;
    changed.broadcast();
  };
  void connectionEnd(findConnection()).then(close);
  const untilEnded = async () => {
    while (isOpen || underWay > 0) await changed.wait();
  };
  return { ended: untilEnded(), close };
}
