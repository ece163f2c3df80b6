/** The environment that a browser gives a volume. It has no users, so root owns what is made. */
import { crc32 } from "../encoding/crc32.js";
import { timeFromMs } from "../encoding/time.js";
import type { Environment } from "../format/environment.js";
import { wallNow } from "../threads/timers.js";

export const BROWSER_ENVIRONMENT: Environment = {
  now: () => timeFromMs(wallNow()),
  random: (size) => crypto.getRandomValues(Buffer.alloc(size)),
  crc32,
  owner: () => ({ uid: 0, gid: 0 }),
  isRoot: () => true,
  groups: () => [],
  report: (error) => console.error("pintosfs:", error),
};
