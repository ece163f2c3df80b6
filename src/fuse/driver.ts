/** What the two drivers have in common. */
import type { Volume } from "../core/volume.js";
import type { Log } from "./boundary.js";
import type { MountOptions } from "./options.js";

export interface MountRequest {
  volume: Volume;
  /** What the mount table shows: the image's real path. */
  source: string;
  directory: string;
  options: MountOptions;
  log: Log;
}

export interface Connection {
  /** Resolves when no more requests will come and none is under way. The volume stays open. */
  ended: Promise<void>;
  /** Stops serving a mount that has been detached but is still in use. */
  close(): void;
}

/** Resolves when the mount works. */
export type Driver = (request: MountRequest) => Promise<Connection>;
