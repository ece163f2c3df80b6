/** A file is known by its device and inode, which no rename can change. */
import type { BigIntStats } from "node:fs";

export type Node = Pick<BigIntStats, "dev" | "ino" | "rdev">;

/** A device's number as the mount table and sysfs write it. */
export function numberOf(device: bigint): string {
  return `${(device >> 8n) & 0xfffn}:${(device & 0xffn) | ((device >> 12n) & 0xfff00n)}`;
}

export function identityOfNode({ dev, ino, rdev }: Node): string {
  return rdev ? `block ${numberOf(rdev)}` : `${numberOf(dev)}:${ino}`;
}
