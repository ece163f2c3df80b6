/**
 * Writes an empty volume, as Pintos's `do_format` does. It touches the same few blocks whatever the
 * size.
 */
import type { Device } from "../device/device.js";
import { FsError } from "../device/errors.js";
import { formatSize } from "../encoding/sizes.js";
import { u32 } from "../encoding/struct.js";
import type { Time } from "../encoding/time.js";
import { writeEmptyFreeMap } from "../format/bitmap.js";
import { writeEmptyDirectory } from "../format/directory-node.js";
import type { Environment, Owner } from "../format/environment.js";
import { blankInode, InodeFields, InodeShape, TYPE } from "../format/inode.js";
import {
  logSizeFor,
  MAX_BLOCKS,
  MIN_BLOCKS,
  ROOT_INODE,
  SUMMARY_BLOCK,
  SUPERBLOCK,
} from "../format/layout.js";
import type { Profile } from "../format/profiles.js";
import { NO_SNAPSHOTS } from "../format/snapshots.js";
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
import type { Thread } from "../threads/thread.js";

export interface VolumePlan {
  profile: Profile;
  /** In bytes. */
  size: number;
  label?: string;
  uuid?: Buffer;
  /** What seeds the hashes of names. A random one, if left out. */
  hashKey?: Buffer;
  /** The size that suits the volume, if left out. */
  logBlocks?: number;
  /** Whoever formats the volume, if left out. */
  rootOwner?: Owner;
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

export function writeEmptyRoot(data: Buffer, shape: InodeShape, now: Time, owner: Owner): void {
  const root = blankInode(ROOT_INODE, { mode: TYPE.directory | 0o755, ...owner }, now);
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

export function* formatVolume(device: Device, plan: VolumePlan, environment: Environment) {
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
    logBlocks: plan.logBlocks ?? logSizeFor(blockSize, blockCount),
    state: STATE.clean,
    created: environment.now(),
    uuid: plan.uuid ?? randomUuid(environment),
    hashKey: plan.hashKey ?? environment.random(8),
    logSalt: environment.random(8),
    label: Buffer.from(plan.label ?? ""),
    repair: { doubts: 0, planBytes: 0, planChecksum: 0 },
    snapshots: NO_SNAPSHOTS,
  };
  const layout = layoutOf(superblock);

  // An earlier volume's superblocks must not outlive it, or fsck could take one for ours.
  for (const place of [{ block: SUPERBLOCK, blockSize }, ...backupPlaces(plan.size)]) {
    yield* device.write(place.block, [Buffer.alloc(place.blockSize)]);
  }

  const checksums = Buffer.alloc(blockSize);
  const write = (block: number, fill: (data: Buffer) => void): Thread<void> => {
    const data = Buffer.alloc(blockSize);
    fill(data);
    u32.write(checksums, layout.checksumOffset(block), environment.crc32(data, block));
    return device.write(block, [data]);
  };
  yield* write(ROOT_INODE, (data) =>
    writeEmptyRoot(
      data,
      new InodeShape(blockSize),
      superblock.created,
      plan.rootOwner ?? environment.owner(),
    ),
  );
  yield* write(SUMMARY_BLOCK, (data) =>
    SummaryFields.write(data, 0, {
      usedBlocks: 0,
      inodeCount: 1,
      initialisedGroups: 1,
      searchStart: layout.dataStart(0),
      firstOrphan: 0,
      nextGeneration: 1,
    }),
  );
  yield* write(layout.freeMapBlock(0), (bits) => writeEmptyFreeMap(bits, layout, 0));
  yield* device.write(layout.checksumBlock(ROOT_INODE), [checksums]);
  yield* device.flush();
  yield* writeSuperblock(device, superblock);
}
