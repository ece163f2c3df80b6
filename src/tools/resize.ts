/**
 * Grows a volume. New groups are written on first use, and the summary counts used blocks rather
 * than free ones, so the whole change is one field of the superblock: a crash leaves the old size
 * or the new.
 */
import { checkPlan } from "../core/format-volume.js";
import { formatSize } from "../core/sizes.js";
import type { Device } from "../device/device.js";
import { profileOf, readSuperblock, writeSuperblock } from "../format/superblock.js";
import { FsError } from "../os/errors.js";

/** `extend` lengthens the device, where that can be done. Returns the sizes, in bytes. */
export async function resize(device: Device, size: number, extend?: (size: number) => void) {
  const superblock = await readSuperblock(device);
  const { blockSize } = superblock;
  const before = superblock.blockCount * blockSize;
  const blockCount = Math.floor(size / blockSize);
  if (blockCount < superblock.blockCount) {
    throw new FsError(
      "EINVAL",
      `${device.name} has ${formatSize(before)} and can only grow; give a larger size`,
    );
  }
  checkPlan({ profile: profileOf(superblock), size });
  if (size > device.size) {
    if (!extend)
      throw new FsError(
        "ENOSPC",
        `${device.name} has only ${formatSize(device.size)}; grow the device first`,
      );
    extend(size);
    await device.flush();
  }
  await writeSuperblock(device, { ...superblock, blockCount });
  return { before, after: blockCount * blockSize };
}
