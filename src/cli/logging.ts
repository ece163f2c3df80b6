/**
 * A mount's log: to a file if one is named, else to the terminal, or to syslog in the background.
 */
import { openSync, writeSync } from "node:fs";
import { createRequire } from "node:module";
import type { pino } from "pino";
import type { Log } from "../fuse/boundary.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { lazy } from "../os/libc.js";
import { writeToSyslog } from "../os/syslog.js";

const LEVELS = ["trace", "debug", "info", "warn", "error", "fatal", "silent"];

export interface MountLog extends Log {
  info(details: object, message: string): void;
}

function writerTo(file: string | undefined, inBackground: boolean): (line: string) => void {
  if (file === undefined && inBackground) return (line) => writeToSyslog(line.trimEnd());
  let fd = 2;
  try {
    if (file !== undefined) fd = openSync(file, "a");
  } catch (error) {
    throw new FsError(
      errnoOf(error) ?? "EIO",
      `cannot open the log file ${file}: ${reasonOf(error)}; choose another`,
    );
  }
  return (line) => {
    try {
      writeSync(fd, line);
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
  // Loading pino takes as long as the rest of a mount, so it waits for the first line.
  const logger = lazy(() => {
    const create: typeof pino = createRequire(import.meta.url)("pino");
    return create({ level, name: "pintosfs", base: { pid: process.pid } }, { write });
  });
  const isOn = (name: string) => LEVELS.indexOf(name) >= LEVELS.indexOf(level);
  const at = (name: "debug" | "info" | "error") => (details: object, message: string) => {
    if (isOn(name)) logger()[name](details, message);
  };
  return { isDebug: isOn("debug"), debug: at("debug"), info: at("info"), error: at("error") };
}
