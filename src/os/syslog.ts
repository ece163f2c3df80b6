/** The system log, for a process that has no terminal. */
import { cFunction } from "./libc.js";

const LOG_DAEMON_NOTICE = (3 << 3) | 5;
const syslog = cFunction("syslog", () => ["void", "int", "str", "str"]);

export function writeToSyslog(line: string): void {
  syslog()(LOG_DAEMON_NOTICE, "%s", line);
}
