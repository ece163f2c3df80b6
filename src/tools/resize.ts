/**
 * Grows a volume. New groups are written on first use, and the summary counts used blocks rather
 * than free ones, so the whole change is one field of the superblock: a crash leaves the old size
 * or the new.
 */

import type { Device } from "../device/device.js";
import { readSuperblock, writeSuperblock } from "../format/superblock.js";
import type { Thread } from "../threads/thread.js";
import { type NewSize, planGrowth } from "./growth.js";

/** For a volume that is not open. `makeRoom` lengthens the device, or throws. */
export function* resize(
  device: Device,
  size: NewSize,
  makeRoom?: (before: number, after: number) => Thread<void>,
) {
  const superblock = yield* readSuperblock(device);
  const { before, after } = planGrowth(device.name, superblock, size);
  if (makeRoom) yield* makeRoom(before, after);
  yield* device.flush();
  yield* writeSuperblock(device, { ...superblock, blockCount: after / superblock.blockSize });
  return { before, after };
}
