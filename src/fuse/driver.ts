/** What the two drivers have in common. */
import type { SnapshotInfo } from "../core/snapshots/snapshots.js";
import type { Volume } from "../core/volume.js";
import type { MountEntry } from "../host/linux/mount-table.js";
import type { Thread } from "../threads/thread.js";
import type { Log } from "./boundary.js";
import type { IncomingWrites } from "./incoming-writes.js";
import type { MountOptions } from "./options.js";

export interface MountRequest {
  /** The image's real path. */
  image: string;
  /** What the mount table shows. */
  source: string;
  directory: string;
  options: MountOptions;
  log: Log;
}

export interface Connection {
  /** As it was when it was made. Only its device number is sure to last. */
  mount: MountEntry;
  /** Resolves when no more requests will come and none is under way. The volume stays open. */
  ended: Promise<void>;
  /** Takes the mount out of the tree, wherever it stands by now. */
  detach(): Promise<void>;
  /** Stops serving a mount that has been detached but is still in use. */
  close(): void;
}

/** What the kernel holds of a mount, for the questions that need it or outdate it. */
export interface KernelCache {
  writes: IncomingWrites;
  /** Makes the kernel drop what it knows of a snapshot that has just been made or deleted. */
  forget(snapshot: SnapshotInfo): Thread<void>;
}

/** Answers a question on the control channel. `pid` is 0 where the caller is not known. */
export type Answer = (question: string[], uid: number, pid: number) => Thread<Buffer>;

/** What the mount's process does for a driver. */
export interface DaemonServices {
  /** Mounts, and returns the descriptor on which the kernel will send its requests. */
  attach(): Promise<number>;
  /**
   * Call it before mounting, and what it returns just after. `takePages` takes our dirty pages
   * from the kernel, for a mount that no path leads to.
   */
  prepareToDetach(): (takePages?: () => Promise<void>) => Pick<Connection, "mount" | "detach">;
  answering(kernel: KernelCache): Answer;
}

/**
 * A driver first refuses what it cannot do, before the image is touched. The function that it
 * returns then mounts, and resolves when the mount works.
 */
export type Driver = (
  request: MountRequest,
) => (volume: Volume, services: DaemonServices) => Promise<Connection>;
