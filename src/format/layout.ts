/**
 * Where everything lies.
 *
 *     group 0:  superblock | root inode | summary | free map | checksums | log | backup | data
 *     group n:                                      free map | checksums | data
 *
 * A group has as many blocks as its one-block free map has bits. The last may be short.
 */
import { u32 } from "../encoding/struct.js";

export const SUPERBLOCK = 0;
export const ROOT_INODE = 1;
export const SUMMARY_BLOCK = 2;

const FIRST_FREE_MAP = 3;
/** Four bytes for each bit of the free map. */
const CHECKSUM_BLOCKS = 8 * u32.size;
const GROUP_OVERHEAD = 1 + CHECKSUM_BLOCKS;

export const LOG_START = FIRST_FREE_MAP + GROUP_OVERHEAD;
const MIN_LOG_BLOCKS = 128;
const MAX_REPAIR_BLOCKS = 16;
export const MIN_BLOCKS = 256;
/** The top bit of a pointer is a flag. */
export const MAX_BLOCKS = 2 ** 31;

/** A file's blocks by how many levels of pointers lie beneath them, from its contents up. */
export const LEVEL_ROLES = [
  "data",
  "indirect block",
  "doubly indirect block",
  "triply indirect block",
] as const;
type FixedRole = "superblock" | "summary" | "free map" | "checksums" | "log";
/** What a block is for. */
export type Role = FixedRole | (typeof LEVEL_ROLES)[number] | "inode" | "directory" | "attributes";

/** The sizes that a log can have. They are few, so that the backup superblock can be found. */
export function logSizes(blockSize: number): number[] {
  const sizes: number[] = [];
  for (let size = MIN_LOG_BLOCKS; size <= blockSize * 4; size *= 2) sizes.push(size);
  return sizes;
}

export function logSizeFor(blockSize: number, blockCount: number): number {
  return logSizes(blockSize).findLast((size) => size <= blockCount / 16) ?? MIN_LOG_BLOCKS;
}

export class Layout {
  readonly groupSize: number;
  groupCount!: number;
  readonly backupSuperblock: number;
  /** How many blocks can hold inodes, pointers and contents. */
  dataBlocks!: number;
  private readonly groupShift: number;

  constructor(
    readonly blockSize: number,
    public blockCount: number,
    readonly logBlocks: number,
  ) {
    this.groupSize = blockSize * 8;
    this.groupShift = Math.log2(this.groupSize);
    this.backupSuperblock = LOG_START + logBlocks;
    this.resize(blockCount);
  }

  resize(blockCount: number): void {
    this.blockCount = blockCount;
    // A tail too short for its own free map and checksums is not a group.
    this.groupCount = Math.ceil((blockCount - GROUP_OVERHEAD) / this.groupSize);
    const overhead = this.dataStart(0) + (this.groupCount - 1) * GROUP_OVERHEAD;
    this.dataBlocks = this.groupEnd(this.groupCount - 1) - overhead;
  }

  /** How many data blocks only a repair may take, so that a full volume can have a /lost+found. */
  get repairBlocks(): number {
    return Math.min(MAX_REPAIR_BLOCKS, this.dataBlocks >>> 6);
  }

  groupOf(block: number): number {
    return block >>> this.groupShift;
  }

  groupStart(group: number): number {
    return group * this.groupSize;
  }

  groupEnd(group: number): number {
    return Math.min(this.blockCount, this.groupStart(group + 1));
  }

  freeMapBlock(group: number): number {
    return group === 0 ? FIRST_FREE_MAP : this.groupStart(group);
  }

  dataStart(group: number): number {
    return group === 0 ? this.backupSuperblock + 1 : this.groupStart(group) + GROUP_OVERHEAD;
  }

  /** The block of the checksum table that covers a block. */
  checksumBlock(block: number): number {
    const index = Math.floor(((block % this.groupSize) * u32.size) / this.blockSize);
    return this.freeMapBlock(this.groupOf(block)) + 1 + index;
  }

  get checksumsPerBlock(): number {
    return this.blockSize / u32.size;
  }

  checksumOffset(block: number): number {
    return (block % this.checksumsPerBlock) * u32.size;
  }

  isData(block: number): boolean {
    return block < this.blockCount && block >= this.dataStart(this.groupOf(block));
  }

  /** The role of a block that has one by its place alone. */
  fixedRole(block: number): FixedRole | undefined {
    const group = this.groupOf(block);
    if (this.canBeInode(block) || group >= this.groupCount) return undefined;
    if (block === SUPERBLOCK || block === this.backupSuperblock) return "superblock";
    if (block === SUMMARY_BLOCK) return "summary";
    if (block === this.freeMapBlock(group)) return "free map";
    return group === 0 && block >= LOG_START ? "log" : "checksums";
  }

  canBeInode(block: number): boolean {
    return block === ROOT_INODE || this.isData(block);
  }

  /** Whether a block is one of those that go through the cache and the journal. */
  isJournaled(block: number): boolean {
    const group = this.groupOf(block);
    const isFreeMap = group < this.groupCount && block === this.freeMapBlock(group);
    return this.canBeInode(block) || block === SUMMARY_BLOCK || isFreeMap;
  }
}
