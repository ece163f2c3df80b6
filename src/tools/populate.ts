/** Fills a new volume from a tree of the host's, with no root and no mount. */
import { compareTimes, type Environment } from "../core/environment.js";
import { currentOwner } from "../core/format-volume.js";
import { Volume } from "../core/volume.js";
import type { Device } from "../device/device.js";
import { ROOT_INODE } from "../format/layout.js";
import type { Time } from "../os/metadata.js";
import { Copier, type CopyOptions } from "./copy/copier.js";
import { HostTree } from "./copy/host-tree.js";
import { ImageTree } from "./copy/image-tree.js";
import type { Metadata } from "./copy/tree.js";

export interface PopulateOptions extends Pick<CopyOptions, "images" | "onProgress"> {
  environment: Environment;
  /** No time in the image is later than this. */
  epoch: Time | undefined;
}

/**
 * It leaves the device open. With no timer, the blocks are written in the same order every time.
 */
export async function populate(
  device: Device,
  from: Buffer,
  options: PopulateOptions,
): Promise<void> {
  const { environment, epoch } = options;
  const volume = await Volume.open(device, {
    environment,
    commitIntervalMs: 0,
    accessTimes: false,
  });
  const adjust = (metadata: Metadata): Metadata => {
    if (!epoch) return metadata;
    const mtime = compareTimes(metadata.mtime, epoch) > 0 ? epoch : metadata.mtime;
    return { ...metadata, mtime, atime: mtime };
  };
  const onError = (error: Error) => {
    throw error;
  };
  try {
    await new Copier(new HostTree(), new ImageTree(volume), { ...options, adjust, onError }).copy(
      from,
      Buffer.from("/"),
    );
    await volume.files.change(ROOT_INODE, currentOwner());
  } finally {
    await volume.store.shutDown();
  }
}
