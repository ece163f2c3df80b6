/** The public library. Whatever is exported here is a promise, so it is little. */
export { type MemoryOptions, type OpenOptions, openImage, openMemory } from "./api/open.js";
export type { Process } from "./api/process.js";
export type { TracedOperation } from "./api/trace/events.js";
export type { FileHandle, FileSystem } from "./api/types.js";
export { type MkfsOptions, mkfs } from "./tools/mkfs/mkfs.js";
