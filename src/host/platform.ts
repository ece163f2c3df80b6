/** Picks the system that this process runs on. */
import { darwin } from "./darwin.js";
import { generic } from "./generic.js";
import { linux } from "./linux/system.js";
import type { System } from "./system.js";
import { windows } from "./windows.js";

const SYSTEMS: Partial<Record<NodeJS.Platform, System>> = { linux, darwin, win32: windows };

/** Any other Unix is likely to have flock(2) in its C library, and nothing else of Linux's. */
export const system: System = SYSTEMS[process.platform] ?? { ...generic, tryLock: linux.tryLock };

/** Whether the host's `path.join` puts backslashes between names. */
export const backslashSeparates = system === windows;
