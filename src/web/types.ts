/** The public types of `pintosfs/browser`. They borrow the signatures of Node, but no code. */
/// <reference types="node" preserve="true" />
import type { Snapshots } from "../api/snapshots.js";
import type { Fs as NodeFs, FileHandle as NodeHandle } from "../node/types.js";

type NodePromises = NodeFs["promises"];

export type FileHandle = Omit<NodeHandle, "createReadStream" | "createWriteStream" | "readLines">;

/** The synchronous calls and the `promises` of `node:fs`, on one volume. */
export interface Fs
  extends Pick<
    NodeFs,
    Extract<keyof NodeFs, `${string}Sync`> | "constants" | "Dir" | "Dirent" | "Stats"
  > {
  promises: Omit<NodePromises, "open" | "watch"> & {
    open(...args: Parameters<NodePromises["open"]>): Promise<FileHandle>;
  };
}

/** An open volume. Paths start at its root, and no permission is checked. */
export interface FileSystem extends Fs {
  /** The volume without the members below. */
  readonly fs: Fs;
  /** Keeps the volume as it is, shows what has changed since, and goes back. */
  readonly snapshots: Snapshots;
  /** Makes every call that has returned durable. */
  sync(): Promise<void>;
  /** A clean image with the effect of every call that has returned. The volume stays open. */
  exportImage(): Promise<Blob>;
  /** Waits for the calls under way, and leaves the image clean and unlocked. */
  close(): Promise<void>;
}
