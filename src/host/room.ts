/** How far a volume may reach in its image, which may hold other things too. */

import { partitionsOf } from "../format/foreign.js";
import { formatSize } from "../format/sizes.js";
import { FsError } from "../os/errors.js";
import type { Thread } from "../threads/thread.js";
import type { FileDevice } from "./file-device.js";

/** The size of the partition that starts where the device does, if the image has such a one. */
export function* partitionSize(device: FileDevice): Thread<number | undefined> {
  if (device.offset === 0) return undefined;
  const partitions = yield* partitionsOf(device.whole());
  return partitions.find(({ offset }) => offset === device.offset)?.size;
}

/** Sees to it that a volume of `before` bytes can have `after`, and that they are nobody else's. */
export function* makeRoomFor(device: FileDevice, before: number, after: number): Thread<void> {
  const { name, offset } = device;
  device.size = device.measure();
  const limit = yield* partitionSize(device);
  if (limit !== undefined && after > limit) {
    throw new FsError(
      "ENOSPC",
      `the partition in ${name} has only ${formatSize(limit)}; grow the partition first`,
    );
  }
  if (offset > 0 && limit === undefined && !device.isBlank(before, after)) {
    throw new FsError("EEXIST", `${name} holds other data after the volume; move that first`);
  }
  if (after <= device.size) return;
  if (device.hasFixedSize()) {
    throw new FsError(
      "ENOSPC",
      `${name} has only ${formatSize(device.size)}; grow the device first`,
    );
  }
  device.resize(after);
}
