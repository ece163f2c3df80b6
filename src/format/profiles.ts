/** A profile is only a set of numbers: both run the same code. */

export interface Profile {
  name: "standard" | "pintos";
  /** What the superblock stores. */
  id: number;
  blockSize: number;
  cacheBlocks: number;
  /** How many blocks of the checksum table stay in memory. */
  checksumBlocks: number;
  /** In bytes, for a bare `mkfs`. */
  defaultSize: number;
}

export const PROFILES: Record<Profile["name"], Profile> = {
  standard: {
    name: "standard",
    id: 1,
    blockSize: 4096,
    cacheBlocks: 16384,
    checksumBlocks: 512,
    defaultSize: 2 ** 30,
  },
  pintos: {
    name: "pintos",
    id: 2,
    blockSize: 512,
    cacheBlocks: 64,
    checksumBlocks: 16,
    defaultSize: 2 ** 24,
  },
};
