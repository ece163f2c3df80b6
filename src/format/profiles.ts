/** A profile is only a set of numbers: both run the same code. */
import { FsError } from "../device/errors.js";

export interface Profile {
  name: "standard" | "pintos";
  /** What the superblock stores. */
  id: number;
  blockSize: number;
  cacheBlocks: number;
  /** How many blocks of the checksum table stay in memory. */
  checksumBlocks: number;
  /** How often a stream must wait for the device before read-ahead starts. */
  waitsBeforeReadAhead: number;
  /** A run of this many blocks in the middle of a stream goes past the cache's slots. */
  bypassBlocks: number;
  /** Whether the cache of a volume in memory may grow, to be the only copy of its blocks. */
  cacheMayGrow: boolean;
  /** A mount commits once nothing has changed for this long; 0 to wait for the interval. */
  quietMs: number;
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
    waitsBeforeReadAhead: 1,
    bypassBlocks: 16,
    cacheMayGrow: true,
    quietMs: 210,
    defaultSize: 2 ** 30,
  },
  pintos: {
    name: "pintos",
    id: 2,
    blockSize: 512,
    cacheBlocks: 64,
    checksumBlocks: 16,
    waitsBeforeReadAhead: 0,
    bypassBlocks: Number.POSITIVE_INFINITY,
    cacheMayGrow: false,
    quietMs: 0,
    defaultSize: 2 ** 24,
  },
};

export function profileNamed(name: string): Profile {
  const profile = Object.values(PROFILES).find((known) => known.name === name.trim().toLowerCase());
  if (profile) return profile;
  throw new FsError("EINVAL", `there is no profile "${name}"; choose standard or pintos`);
}
