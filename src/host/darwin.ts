/**
 * macOS. This was written from Apple's manuals, and has never been run.
 *
 * fsync(2) there leaves data in the drive's cache, but Node's `fsync` and `fdatasync` both use
 * F_FULLFSYNC, which does not. We call neither fcntl(2) nor ioctl(2): both are variadic, which on
 * Apple's processors changes how arguments are passed, and fcntl's locks belong to the process.
 * A disk tells its size and empties its cache only through ioctl(2), so volumes are only in files.
 */
import { isUtf8 } from "node:buffer";
import { generic } from "./generic.js";
import { koffi, lazy } from "./koffi.js";
import { lockingWith } from "./linux/locks.js";
import type { System } from "./system.js";

export const darwin: System = {
  ...generic,
  ignoresCase: true,
  faultInName: (name) => (isUtf8(name) ? undefined : "macOS allows only names in UTF-8"),
  // flock(2) has the same flags and meaning as on Linux. Node knows this system's errno numbers.
  tryLock: lockingWith(lazy(() => koffi().load("libSystem.dylib").func("int flock(int, int)"))),
};
