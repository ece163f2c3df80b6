/** What the two drivers have in common. */
import type { Volume } from "../core/volume.js";
import type { Controller } from "../daemon/control/server.js";
import type { Image } from "../host/image/image.js";
import type { MountEntry } from "../host/linux/mount-table.js";
import type { Log } from "./boundary.js";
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

/**
 * A driver first refuses what it cannot do, before the image is touched. The function that it
 * returns then mounts, and resolves when the mount works.
 */
export type Driver = (
  request: MountRequest,
) => (volume: Volume, device: Image, controller: Controller) => Promise<Connection>;
