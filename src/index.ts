/** The public library. Whatever is exported here is a promise, so it is little. */
import "./host/timers.js";

export type { Process } from "./api/process.js";
export type { Difference, Snapshot } from "./api/snapshots.js";
export { type MkfsOptions, mkfs } from "./node/mkfs/mkfs.js";
export { type MemoryOptions, type OpenOptions, openImage, openMemory } from "./node/open.js";
export type { FileHandle, FileSystem } from "./node/types.js";
export type { TracedOperation } from "./tools/trace/events.js";
