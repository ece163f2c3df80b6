/** Reads structures that are not ours, and so may claim to lie anywhere. */
import type { Thread } from "../threads/thread.js";
import { type Device, SECTOR_SIZE, splitBlocks } from "./device.js";

/** The bytes from `offset`, the start of a sector. Those past the end of the device are zeros. */
export function* readRange(device: Device, offset: number, size: number): Thread<Buffer> {
  const data = Buffer.alloc(size);
  const present = Math.max(0, Math.min(size, device.size - offset));
  const whole = present - (present % SECTOR_SIZE);
  if (whole > 0)
    yield* device.read(offset / SECTOR_SIZE, splitBlocks(data.subarray(0, whole), SECTOR_SIZE));
  if (present > whole)
    yield* device.read(offset + whole, splitBlocks(data.subarray(whole, present), 1));
  return data;
}
