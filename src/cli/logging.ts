/**
 * A mount's log: to a file if one is named, else to the terminal, or to syslog in the background.
 */

import { createRequire } from "node:module";
import { runInThisContext } from "node:vm";
import type { pino } from "pino";
import type { Log } from "../fuse/boundary.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { fs } from "../os/fs.js";
import { lazy } from "../os/libc.js";
import { writeToSyslog } from "../os/syslog.js";
import { readPackageFile } from "../tools/package-file.js";

const LEVELS = ["trace", "debug", "info", "warn", "error", "fatal", "silent"];

export interface MountLog extends Log {
  info(details: object, message: string): void;
}

function writerTo(file: string | undefined, inBackground: boolean): (line: string) => void {
  if (file === undefined && inBackground) return (line) => writeToSyslog(line.trimEnd());
  let fd = 2;
  try {
    if (file !== undefined) fd = fs.openSync(file, "a");
  } catch (error) {
    throw new FsError(
      errnoOf(error) ?? "EIO",
      `cannot open the log file ${file}: ${reasonOf(error)}; choose another`,
    );
  }
  return (line) => {
    try {
      fs.writeSync(fd, line);
    } catch {
      // A full disk or a closed terminal must not take the mount down with the log.
    }
  };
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
  const write = writerTo(file, inBackground);
  // Starting pino takes half as long as the rest of a mount, so that waits for the first line. Its
  // code is read now, since by then the file may lie beneath the mount point.
  const code = readPackageFile("dist/cli/logger.bundle");
  const logger = lazy(() => {
    const bundle = { exports: {} as { pino: typeof pino } };
    runInThisContext(code)(bundle, createRequire(import.meta.url));
    return bundle.exports.pino({ level, name: "pintosfs", base: { pid: process.pid } }, { write });
  });
  const isOn = (name: string) => LEVELS.indexOf(name) >= LEVELS.indexOf(level);
  const at = (name: "debug" | "info" | "error") => (details: object, message: string) => {
    if (isOn(name)) logger()[name](details, message);
  };
  return { isDebug: isOn("debug"), debug: at("debug"), info: at("info"), error: at("error") };
}
