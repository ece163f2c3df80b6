/** Writes an empty volume. It touches the same few blocks whatever the size. */
import type { Device } from "../device/device.js";
import { writeEmptyFreeMap } from "../format/bitmap.js";
import { blockChecksum } from "../format/block-checksum.js";
import { InodeFields, InodeShape, TYPE } from "../format/inode.js";
import {
  logSizeFor,
  MAX_BLOCKS,
  MIN_BLOCKS,
  ROOT_INODE,
  SUMMARY_BLOCK,
  SUPERBLOCK,
} from "../format/layout.js";
import type { Profile } from "../format/profiles.js";
import { u32 } from "../format/struct.js";
import { SummaryFields } from "../format/summary.js";
import {
  backupPlaces,
  FORMAT_VERSION,
  LABEL_BYTES,
  layoutOf,
  MAGIC,
  STATE,
  type Superblock,
  writeSuperblock,
} from "../format/superblock.js";
import { FsError } from "../os/errors.js";
import type { Time } from "../os/metadata.js";
import { writeEmptyDirectory } from "./directory.js";
import type { Environment } from "./environment.js";
import { blankInode } from "./inode-table.js";
import { formatSize } from "./sizes.js";

export interface VolumePlan {
  profile: Profile;
  /** In bytes. */
  size: number;
  label?: string;
  uuid?: Buffer;
}

/** Whoever runs this process. Windows has no such numbers. */
export function currentOwner(): { uid: number; gid: number } {
  return { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
}

export function checkPlan({ profile, size, label = "" }: VolumePlan): void {
  const least = MIN_BLOCKS * profile.blockSize;
  const most = MAX_BLOCKS * profile.blockSize;
  if (!(size >= least && size <= most)) {
    throw new FsError(
      "EINVAL",
      `a size of ${formatSize(size)} is too ${size > most ? "large" : "small"} for the ` +
        `${profile.name} profile; ` +
        `choose one from ${formatSize(least)} to ${formatSize(most)}`,
    );
  }
  if (Buffer.byteLength(label) > LABEL_BYTES) {
    throw new FsError("EINVAL", `the label is too long; use at most ${LABEL_BYTES} bytes`);
  }
}

/** The root belongs to whoever formats the volume. */
export function writeEmptyRoot(data: Buffer, shape: InodeShape, now: Time): void {
  const root = blankInode(ROOT_INODE, { mode: TYPE.directory | 0o755, ...currentOwner() }, now);
  root.links = 2;
  writeEmptyDirectory(data, shape, root, ROOT_INODE);
  InodeFields.write(data, 0, root);
}

function randomUuid(environment: Environment): Buffer {
  const uuid = environment.random(16);
  uuid[6] = (uuid[6]! & 0x0f) | 0x40;
  uuid[8] = (uuid[8]! & 0x3f) | 0x80;
  return uuid;
}

export async function formatVolume(device: Device, plan: VolumePlan, environment: Environment) {
  checkPlan(plan);
  const { blockSize } = plan.profile;
  const blockCount = Math.floor(plan.size / blockSize);
  const superblock: Superblock = {
    magic: MAGIC,
    version: FORMAT_VERSION,
    compatibleFeatures: 0,
    readOnlyFeatures: 0,
    incompatibleFeatures: 0,
    profile: plan.profile.id,
    blockSize,
    blockCount,
    logBlocks: logSizeFor(blockSize, blockCount),
    state: STATE.clean,
    created: environment.now(),
    uuid: plan.uuid ?? randomUuid(environment),
    hashKey: environment.random(8),
    logSalt: environment.random(8),
    label: Buffer.from(plan.label ?? ""),
  };
  const layout = layoutOf(superblock);

  // An earlier volume's superblocks must not outlive it, or fsck could take one for ours.
  for (const place of [{ block: SUPERBLOCK, blockSize }, ...backupPlaces(device.size)]) {
    await device.write(place.block, [Buffer.alloc(place.blockSize)]);
  }

  const checksums = Buffer.alloc(blockSize);
  const write = (block: number, fill: (data: Buffer) => void): Promise<void> => {
    const data = Buffer.alloc(blockSize);
    fill(data);
    u32.write(checksums, layout.checksumOffset(block), blockChecksum(block, data));
    return device.write(block, [data]);
  };
  await write(ROOT_INODE, (data) =>
    writeEmptyRoot(data, new InodeShape(blockSize), superblock.created),
  );
  await write(SUMMARY_BLOCK, (data) =>
    SummaryFields.write(data, 0, {
      usedBlocks: 0,
      inodeCount: 1,
      initialisedGroups: 1,
      searchStart: layout.dataStart(0),
      firstOrphan: 0,
      nextGeneration: 1,
    }),
  );
  await write(layout.freeMapBlock(0), (bits) => writeEmptyFreeMap(bits, layout, 0));
  await device.write(layout.checksumBlock(ROOT_INODE), [checksums]);
  await device.flush();
  await writeSuperblock(device, superblock);
}
