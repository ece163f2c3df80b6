/**
 * The superblock and its backup. Each fits in one sector with its own checksum, so a write of one
 * happens whole or not at all, and needs no journal.
 */

import { type Device, isZero, readBlock, SECTOR_SIZE } from "../device/device.js";
import { FsError } from "../device/errors.js";
import { readRange } from "../device/read-range.js";
import { crc32 } from "../encoding/crc32.js";
import { bytes, struct, time, u32, type ValueOf } from "../encoding/struct.js";
import { adviceOn, identify } from "../foreign/identify.js";
import type { Thread } from "../threads/thread.js";
import { INODE_MAGIC } from "./inode.js";
import {
  Layout,
  LOG_START,
  logSizes,
  MAX_BLOCKS,
  MIN_BLOCKS,
  ROOT_INODE,
  SUMMARY_BLOCK,
  SUPERBLOCK,
} from "./layout.js";
import { PROFILES, type Profile } from "./profiles.js";
import { SnapshotRoot } from "./snapshots.js";
import { SummaryFields } from "./summary.js";

export const MAGIC = Buffer.from("PINTOSFS");
export const FORMAT_VERSION = 1;
export const LABEL_BYTES = 64;
export const STATE = { clean: 1, inUse: 2 };
/** Set when the first of its kind is stored. A release that would not honour it may only read. */
export const READ_ONLY_FEATURE = { acls: 1, attributes: 4, snapshots: 8 };
export const INCOMPATIBLE_FEATURE = {
  /** A repair has begun, and only `fsck --repair` may open the volume until it has ended. */
  repairing: 1,
  /** A snapshot is being restored, and the blocks in their homes are a mixture. */
  restoring: 2,
};

export const SuperblockFields = struct({
  magic: bytes(8),
  version: u32,
  compatibleFeatures: u32,
  readOnlyFeatures: u32,
  incompatibleFeatures: u32,
  profile: u32,
  blockSize: u32,
  blockCount: u32,
  logBlocks: u32,
  state: u32,
  created: time,
  uuid: bytes(16),
  hashKey: bytes(8),
  logSalt: bytes(8),
  label: bytes(LABEL_BYTES),
  /** What a repair that is under way must remember. */
  repair: struct({ doubts: u32, planBytes: u32, planChecksum: u32 }),
  snapshots: SnapshotRoot,
});
export type Superblock = ValueOf<typeof SuperblockFields>;

export const CHECKSUM_AT = SECTOR_SIZE - u32.size;

export function profileOf(superblock: Superblock): Profile {
  return Object.values(PROFILES).find((profile) => profile.id === superblock.profile)!;
}

export function layoutOf({ blockSize, blockCount, logBlocks }: Superblock): Layout {
  return new Layout(blockSize, blockCount, logBlocks);
}

export function encodeSuperblock(superblock: Superblock): Buffer {
  const block = Buffer.alloc(superblock.blockSize);
  SuperblockFields.write(block, 0, superblock);
  u32.write(block, CHECKSUM_AT, crc32(block.subarray(0, CHECKSUM_AT)));
  return block;
}

/** Writes both copies, and flushes. */
export function* writeSuperblock(device: Device, superblock: Superblock): Thread<void> {
  const block = encodeSuperblock(superblock);
  yield* device.write(layoutOf(superblock).backupSuperblock, [block]);
  yield* device.write(SUPERBLOCK, [block]);
  yield* device.flush();
}

function isSealed(sector: Buffer): boolean {
  return u32.read(sector, CHECKSUM_AT) === crc32(sector.subarray(0, CHECKSUM_AT));
}

function isSound(superblock: Superblock): boolean {
  const { magic, version, blockSize, blockCount, logBlocks, state } = superblock;
  return (
    magic.equals(MAGIC) &&
    version >= 1 &&
    profileOf(superblock)?.blockSize === blockSize &&
    logSizes(blockSize).includes(logBlocks) &&
    blockCount >= Math.max(MIN_BLOCKS, LOG_START + logBlocks + 2) &&
    blockCount <= MAX_BLOCKS &&
    Object.values(STATE).includes(state)
  );
}

/** Whether a whole block is a superblock as we would write it. */
export function isIntactSuperblock(block: Buffer): boolean {
  return (
    isSealed(block) &&
    isSound(SuperblockFields.read(block, 0)) &&
    isZero(block.subarray(SECTOR_SIZE))
  );
}

/** Refuses an image that a later release made, by the name of what it uses. */
function refuseNewer(name: string, superblock: Superblock, readOnly: boolean): void {
  const refuse = (what: string, remedy = "upgrade pintosfs") => {
    throw new FsError("ENOTSUP", `${name} has ${what}; ${remedy}`);
  };
  const unknown = (bits: number, known: object) =>
    Object.values(known).reduce((rest, bit) => rest & ~bit, bits) >>> 0;
  const { version } = superblock;
  const incompatibleFeatures = unknown(superblock.incompatibleFeatures, INCOMPATIBLE_FEATURE);
  const readOnlyFeatures = unknown(superblock.readOnlyFeatures, READ_ONLY_FEATURE);
  if (version > FORMAT_VERSION) {
    refuse(`format version ${version}, newer than version ${FORMAT_VERSION} that this one reads`);
  }
  if (incompatibleFeatures) {
    refuse(`unknown incompatible features (0x${incompatibleFeatures.toString(16)})`);
  }
  if (readOnlyFeatures && !readOnly) {
    const features = `unknown read-only compatible features (0x${readOnlyFeatures.toString(16)})`;
    refuse(features, "open it read-only, or upgrade pintosfs");
  }
}

/** Every place where a backup superblock can lie on a device of this size. */
export function backupPlaces(deviceSize: number): { block: number; blockSize: number }[] {
  return Object.values(PROFILES)
    .flatMap(({ blockSize }) =>
      logSizes(blockSize).map((size) => ({ block: LOG_START + size, blockSize })),
    )
    .filter(({ block, blockSize }) => (block + 1) * blockSize <= deviceSize);
}

/** The superblock in a sector, if it is whole. */
export function superblockIn(sector: Buffer): Superblock | undefined {
  const superblock = SuperblockFields.read(sector, 0);
  return isSealed(sector) && isSound(superblock) ? superblock : undefined;
}

/** Formatting as something else leaves our backup where it lay, so it proves nothing then. */
function* findBackup(device: Device): Thread<Superblock | undefined> {
  if ((yield* identify(device))?.isAtStart) return undefined;
  for (const { block, blockSize } of backupPlaces(device.size)) {
    const backup = superblockIn(yield* readBlock(device, block, blockSize));
    if (backup?.blockSize === blockSize && LOG_START + backup.logBlocks === block) return backup;
  }
  return undefined;
}

/** Either copy, whatever state the volume is in. */
export function* findSuperblock(device: Device): Thread<Superblock | undefined> {
  return superblockIn(yield* readRange(device, 0, SECTOR_SIZE)) ?? (yield* findBackup(device));
}

/**
 * Refuses a device that has since been given to something else. Swap, RAID and others leave the
 * first sector alone, so a whole superblock is no proof. But a file's name or contents can imitate
 * a signature, so one counts only if the blocks after the superblock are not as we leave them.
 */
export function* refuseForeign(device: Device): Thread<void> {
  const superblock = superblockIn(yield* readRange(device, 0, SECTOR_SIZE));
  if (superblock) {
    const { blockSize } = superblock;
    const head = yield* readRange(device, 0, (SUMMARY_BLOCK + 1) * blockSize);
    const isOurs =
      isZero(head.subarray(SECTOR_SIZE, blockSize)) &&
      u32.read(head, ROOT_INODE * blockSize) === INODE_MAGIC &&
      isZero(head.subarray(SUMMARY_BLOCK * blockSize + SummaryFields.size));
    if (isOurs) return;
  }
  if (!(yield* identify(device))?.isAtStart) return;
  throw new FsError("EINVAL", `${device.name} is not a pintosfs image; ${yield* adviceOn(device)}`);
}

/** Reads and validates the superblock. Only fsck falls back on the backup, with `useBackup`. */
export function* readSuperblock(
  device: Device,
  { readOnly = false, useBackup = false } = {},
): Thread<Superblock> {
  const { name } = device;
  const sector = Buffer.alloc(SECTOR_SIZE);
  if (device.size >= SECTOR_SIZE) yield* device.read(SUPERBLOCK, [sector]);
  let superblock = SuperblockFields.read(sector, 0);
  const hasMagic = superblock.magic.equals(MAGIC);
  if (hasMagic && isSealed(sector)) refuseNewer(name, superblock, readOnly);
  if (!isSealed(sector) || !isSound(superblock)) {
    yield* refuseForeign(device);
    const backup = yield* findBackup(device);
    if (!backup && !hasMagic) {
      throw new FsError("EINVAL", `${name} is not a pintosfs image; ${yield* adviceOn(device)}`);
    }
    if (!backup || !useBackup) {
      // A later version may seal its superblock in another way.
      const newer = superblock.version > FORMAT_VERSION && hasMagic;
      const cause = newer
        ? `format version ${superblock.version}, newer than this one reads, or a damaged superblock`
        : "a damaged superblock";
      const remedy = backup ? "run `pintosfs fsck --repair`" : "restore the image from a copy";
      throw new FsError("EIO", `${name} has ${cause}; ${newer ? "upgrade, or " : ""}${remedy}`);
    }
    superblock = backup;
    refuseNewer(name, superblock, readOnly);
  }
  if (superblock.incompatibleFeatures & INCOMPATIBLE_FEATURE.repairing && !useBackup) {
    const remedy = "run `pintosfs fsck --repair` again";
    throw new FsError("EIO", `a repair of ${name} was cut short; ${remedy}`);
  }
  const size = superblock.blockCount * superblock.blockSize;
  if (device.size < size) {
    throw new FsError(
      "EIO",
      `${name} is cut short, with ${device.size} of its ${size} bytes; copy it again, or ` +
        `extend it with \`truncate -s ${size}\` and run \`pintosfs fsck --repair\``,
    );
  }
  return superblock;
}
