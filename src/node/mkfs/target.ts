/** What mkfs is about to overwrite: does it hold anything, and wiping what it held. */
import { type Device, isZero, readBlock, SECTOR_SIZE, splitBlocks } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { identify } from "../../foreign/identify.js";
import { MAGIC } from "../../format/superblock.js";
import type { Image } from "../../host/image/image.js";
import type { Thread } from "../../threads/thread.js";
import { MIB } from "./estimate.js";

/** Reading all of a disk would take hours, and filesystems and partition tables mark its ends. */
const DEVICE_END_BYTES = 16 * MIB;
/** Beside its ends, where btrfs keeps further superblocks. */
const FAR_MARKS = [64 * MIB, 256 * 1024 * MIB];
const WIPED_END_BYTES = 5 * MIB;
const WIPE_UNIT = 64 * 1024;

/** It looks at the first `size` bytes. */
export function* refuseIfHoldsData(device: Image, size: number): Thread<void> {
  const head = device.hasFixedSize() ? Math.min(size, DEVICE_END_BYTES) : size;
  const tail = Math.max(head, size - DEVICE_END_BYTES);
  if ((yield* device.isBlank(0, head)) && (yield* device.isBlank(tail, size))) return;
  const isVolume =
    device.size >= MAGIC.length && (yield* readBlock(device, 0, MAGIC.length)).equals(MAGIC);
  const what = isVolume ? "a pintosfs filesystem" : ((yield* identify(device))?.what ?? "data");
  throw new FsError("EEXIST", `${device.name} already holds ${what}; add --force to erase it`);
}

/** Other tools know a filesystem by its marks, and would offer to mount or repair what is gone. */
export function* wipeSignatures(device: Device, size: number): Thread<void> {
  const end = size - (size % SECTOR_SIZE);
  const ranges = [
    [0, WIPED_END_BYTES],
    [end - WIPED_END_BYTES, end],
    ...FAR_MARKS.map((at) => [at, at + WIPE_UNIT]),
  ];
  for (const [from = 0, to = 0] of ranges) {
    for (let at = Math.max(0, from); at < Math.min(to, end); at += WIPE_UNIT) {
      const bytes = Buffer.alloc(Math.min(WIPE_UNIT, end - at));
      yield* device.read(at / SECTOR_SIZE, splitBlocks(bytes, SECTOR_SIZE));
      if (!isZero(bytes))
        yield* device.write(at / SECTOR_SIZE, splitBlocks(bytes.fill(0), SECTOR_SIZE));
    }
  }
}
