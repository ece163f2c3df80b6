/**
 * A mount's log: to a file if one is named, else to the terminal, or to syslog in the background.
 */

import { createRequire } from "node:module";
import { basename, dirname } from "node:path";
import { runInThisContext } from "node:vm";
import type { pino } from "pino";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import type { Log } from "../fuse/boundary.js";
import { fs } from "../host/fs.js";
import { HeldDirectory } from "../host/linux/held-directory.js";
import { lazy } from "../host/linux/libc.js";
import { openSyslog } from "../host/linux/syslog.js";
import { readPackageFile } from "../host/package-file.js";

const LEVELS = ["trace", "debug", "info", "warn", "error", "fatal", "silent"];

export interface MountLog extends Log {
  info(details: object, message: string): void;
  /** Starts a new file under the log's name, once the old one has been moved away. */
  reopen(): void;
}

interface Sink {
  write(line: string): void;
  reopen(): void;
}

const { O_WRONLY, O_APPEND, O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_NOCTTY } = fs.constants;

function writeOrDrop(fd: number, line: string): void {
  try {
    fs.writeSync(fd, line);
  } catch {
    // A full disk or a closed terminal must not take the mount down with the log.
  }
}

function fileSink(file: string): Sink {
  let fd = fs.openSync(file, O_WRONLY | O_APPEND | O_CREAT | O_NOCTTY);
  const write = (line: string) => writeOrDrop(fd, line);
  const opened = fs.fstatSync(fd);
  if (!opened.isFile() || opened.nlink === 0) return { write, reopen() {} };
  const path = fs.realpathSync(file);
  const directory = new HeldDirectory(dirname(path));
  const flags = O_WRONLY | O_APPEND | O_CREAT | O_NOCTTY | O_NOFOLLOW | O_NONBLOCK;
  function reopen(): void {
    try {
      let spare = directory.open(basename(path), flags, opened.mode & 0o777);
      // What has contents is the old log still, or else not ours to append to.
      const found = fs.fstatSync(spare);
      if (found.isFile() && found.size === 0) [fd, spare] = [spare, fd];
      fs.closeSync(spare);
    } catch {
      // The old file goes on taking the lines.
    }
  }
  return { write, reopen };
}

function sinkFor(file: string | undefined, inBackground: boolean): Sink {
  if (file === undefined) {
    const send = inBackground ? openSyslog() : undefined;
    return { write: (line) => (send ? send(line.trimEnd()) : writeOrDrop(2, line)), reopen() {} };
  }
  try {
    return fileSink(file);
  } catch (error) {
    throw new FsError(
      errnoOf(error) ?? "EIO",
      `cannot open the log file ${file}: ${reasonOf(error)}; choose another`,
    );
  }
}

export function openLog(
  given: string | undefined,
  file: string | undefined,
  inBackground: boolean,
): MountLog {
  const levelName = given ?? (inBackground && file === undefined ? "warn" : "info");
  const level = levelName
    .trim()
    .toLowerCase()
    .replace(/^warning$/, "warn");
  if (!LEVELS.includes(level)) {
    throw new FsError(
      "EINVAL",
      `there is no log level "${levelName}"; choose one of ${LEVELS.join(", ")}`,
    );
  }
  const { write, reopen } = sinkFor(file, inBackground);
  // Starting pino takes half as long as the rest of a mount, so that waits for the first line. Its
  // code is read now, since by then the file may lie beneath the mount point.
  const code = readPackageFile("dist/daemon/pino.bundle");
  const logger = lazy(() => {
    const bundle = { exports: {} as { pino: typeof pino } };
    runInThisContext(code)(bundle, createRequire(import.meta.url));
    return bundle.exports.pino({ level, name: "pintosfs", base: { pid: process.pid } }, { write });
  });
  const isOn = (name: string) => LEVELS.indexOf(name) >= LEVELS.indexOf(level);
  const at = (name: "debug" | "info" | "error") => (details: object, message: string) => {
    if (isOn(name)) logger()[name](details, message);
  };
  return {
    isDebug: isOn("debug"),
    debug: at("debug"),
    info: at("info"),
    error: at("error"),
    reopen,
  };
}
