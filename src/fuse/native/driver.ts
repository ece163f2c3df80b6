/**
 * The driver for the fuse-native package: loading it, mounting through it, and working around its
 * faults. The workarounds reach into the package, so its version is pinned.
 */

import { createRequire } from "node:module";
import { constants } from "node:os";
import { Walk } from "../../api/walk.js";
import type { Volume } from "../../core/volume.js";
import { FsError, reasonOf } from "../../device/errors.js";
import { i64, struct } from "../../encoding/struct.js";
import { timeFromMs } from "../../encoding/time.js";
import { ROOT_INODE } from "../../format/layout.js";
import { fs } from "../../host/fs.js";
import { cString } from "../../host/linux/libc.js";
import { connectionEnd } from "../../host/linux/mount.js";
import type { Thread } from "../../threads/thread.js";
import { errnoFor } from "../boundary.js";
import type { Connection, DaemonServices, Driver, MountRequest } from "../driver.js";
import { IncomingWrites } from "../incoming-writes.js";
import { helperOptions, type MountOptions, optionNamed } from "../options.js";
import { Owners } from "../owners.js";
import { nativeOperations } from "./operations.js";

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

const LACKING = [
  "writebackCache",
  "blockDevice",
  "autoUnmount",
  "maxWrite",
  "entrySeconds",
  "attributeSeconds",
  "negativeSeconds",
] as const;
const NAME_CHANGES = /^(create|mknod|mkdir|symlink|link|unlink|rmdir|rename)$/;
const OTHER_CHANGES = /^(truncate|chmod|chown|utimens|setxattr|removexattr)$/;
/** The package reads requests on threads of its own, so we cannot see whether any are left. */
const WRITES_QUIET_MS = 20;
const UTIMENS = 12;
/** Part of the package's record of the request that a thread is serving. */
const ThreadLocals = struct({ before: 104, atimeMs: i64, mtimeMs: i64 });
/** The package cuts its mount point and its options short at this many bytes. */
const MAX_ARGUMENT = 1023;
const USE_DIRECT = "use the default driver, `--driver direct`";
const { EIO, ENODATA, ENOTCONN, ERANGE } = constants.errno;

function refuse(cause: string): FsError {
  return new FsError("ENOTSUP", `${cause}; ${USE_DIRECT}`);
}

function load(): new (directory: string, operations: object, options: object) => FuseNative {
  try {
    return createRequire(import.meta.url)("fuse-native");
  } catch (error) {
    const reason = reasonOf(error).split("\n")[0]!;
    // Where the library is missing, npm leaves the package out, as its install script fails.
    const remedy = reason.includes("libfuse.so.2") ? "" : " and then pintosfs again";
    throw new FsError(
      "ENOTSUP",
      `the fuse-native package is missing or cannot load (${reason}); install libfuse 2 ` +
        `(libfuse2 on Debian)${remedy}, or ${USE_DIRECT}`,
    );
  }
}

function optionsFor(source: string, directory: string, options: MountOptions): string {
  if (options.allowOther || options.allowRoot) {
    const name = optionNamed(options.allowOther ? "allowOther" : "allowRoot");
    throw refuse(`fuse-native cannot tell users apart, so it cannot take ${name}`);
  }
  const lacking = LACKING.find((field) => options[field] !== undefined && options[field] !== false);
  if (lacking) throw refuse(`fuse-native has no ${optionNamed(lacking)}`);
  if (!options.followsLinks) throw refuse("fuse-native has no nosymfollow");
  if (options.accessTimes === "always") throw refuse("fuse-native has no strictatime");
  // Each name of a file is its own inode to the kernel here, so attributes must not be cached.
  const tuning = [
    "use_ino",
    "big_writes",
    "nonempty",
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
      return fs.readlinkSync(`/proc/self/fd/${fd}`) === "/dev/fuse";
    } catch {
      return false;
    }
  };
  return Number(fs.readdirSync("/proc/self/fd").find(isFuse));
}

export const mountNative: Driver = (request) => {
  const optionText = optionsFor(request.source, request.directory, request.options);
  const Fuse = load();
  return (volume, services) => connect(Fuse, optionText, volume, services, request);
};

async function connect(
  Fuse: ReturnType<typeof load>,
  optionText: string,
  volume: Volume,
  services: DaemonServices,
  { directory, options, log }: MountRequest,
): Promise<Connection> {
  const underWay = new Set<Promise<unknown>>();
  const owners = new Owners(await volume.run(volume.inodes.load(ROOT_INODE)), options);
  const writes = new IncomingWrites(WRITES_QUIET_MS);
  // The kernel keeps no attributes, listings or absent names here, so it has nothing to forget.
  const answer = services.answering({ writes, *forget() {} });
  let isOpen = true;

  const operations: Record<string, Operation> = {};
  for (const [name, operation] of Object.entries(
    nativeOperations(volume, answer, writes, owners, options),
  )) {
    const thread = operation as (walk: Walk, ...args: unknown[]) => Thread<unknown[] | undefined>;
    const mustSync = () =>
      NAME_CHANGES.test(name)
        ? options.sync || options.dirsync
        : options.sync && OTHER_CHANGES.test(name);
    const serve = async (args: unknown[], done: Callback) => {
      const path = args[0] as string;
      try {
        const walking = new Walk(volume).during((walk) => thread(walk, ...args));
        const results =
          (await volume.scheduler.run({ name, path: Buffer.from(`${path}`) }, walking)) ?? [];
        if (mustSync()) await volume.run(volume.sync(), "fsync");
        if (name === "read" || name === "write") done(results[0] as number);
        else done(0, ...results);
      } catch (error) {
        done(-errnoFor(error, log, { request: name, path }));
      }
      if (log.isDebug) log.debug({ path }, name);
    };
    operations[name] = (...args) => {
      const done = args.pop() as Callback;
      if (!isOpen) return done(-ENOTCONN);
      const serving: Promise<unknown> = serve(args, done).then(() => underWay.delete(serving));
      underWay.add(serving);
    };
  }

  const afterMounting = services.prepareToDetach();
  const fuse = new Fuse(directory, operations, { timeout: false });
  fuse._fuseOptions = () => optionText;
  workAroundFaults(fuse, operations);
  await new Promise<void>((ready, fail) =>
    fuse._open((error) =>
      error ? fail(refuse(`fuse-native cannot mount ${directory}: ${error.message}`)) : ready(),
    ),
  );

  let close!: () => void;
  const ended = new Promise<void>((resolve) => {
    close = resolve;
  }).then(async () => {
    isOpen = false;
    await Promise.all(underWay);
  });
  void connectionEnd(findConnection()).then(close);
  return { ended, ...afterMounting(), close };
}
