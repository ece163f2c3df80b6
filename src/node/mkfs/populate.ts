/**
 * Fills a new volume from a tree of the host's, a tar archive or another volume, with no root and
 * no mount.
 */

import { componentsOf } from "../../api/walk.js";
import { grow } from "../../core/space.js";
import { Volume } from "../../core/volume.js";
import { errnoOf, FsError, reasonOf } from "../../device/errors.js";
import type { Time } from "../../encoding/time.js";
import { compareTimes } from "../../encoding/time.js";
import type { Environment, Owner } from "../../format/environment.js";
import { INDIRECT_LEVELS } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { fs } from "../../host/fs.js";
import type { Image } from "../../host/image/image.js";
import type { Thread } from "../../threads/thread.js";
import { Copier, type CopyOptions } from "../copy/copier.js";
import { HostTree } from "../copy/host-tree.js";
import { ImageTree } from "../copy/image-tree.js";
import { CHUNK_BYTES, type Metadata } from "../copy/tree.js";
import type { Member } from "../tar/reader.js";
import { untar } from "../tar/untar.js";
import { MIB, withPointers } from "./estimate.js";
import { DeepCopier, Replica } from "./replica.js";
import type { Source } from "./source.js";

export interface PopulateOptions extends Pick<CopyOptions, "images" | "progress" | "onWarning"> {
  environment: Environment;
  /** No time in the image is later than this. */
  epoch: Time | undefined;
  owner: Owner | undefined;
  /** If left out, the root has the owner that the source gives it. */
  rootOwner: Owner | undefined;
  /** An archive's size is not known beforehand, so the volume grows as it fills. */
  grows: boolean;
}

/** Nothing is read back, so more slots would only be more memory to touch for the first time. */
const CACHE_BYTES = 4 * MIB;
/** For a member's inode, its attributes and its entry. */
const SPARE_BLOCKS = 128;

function* growFor(
  { path, stored, pieces, metadata }: Member,
  { disk }: Volume,
  device: Image,
): Thread<void> {
  const { shape, freeMap, layout } = disk;
  const needed =
    withPointers(shape, shape.blocksFor(stored), metadata.size) +
    pieces * (2 + INDIRECT_LEVELS) +
    2 * componentsOf(path).length +
    SPARE_BLOCKS;
  while (freeMap.available < needed) {
    const more = Math.max(needed - freeMap.available, layout.blockCount / 32);
    const size = Math.ceil(((layout.blockCount + more) * shape.blockSize) / MIB) * MIB;
    yield* device.extend(device.size, size);
    yield* grow(disk, device.size / shape.blockSize);
  }
}

function* idle(): Thread<void> {}

/**
 * It leaves the device open. With no timer, the blocks are written in the same order every time.
 */
export async function populate(
  device: Image,
  source: Source,
  options: PopulateOptions,
): Promise<void> {
  const volume = await Volume.open(device, {
    environment: options.environment,
    scheduler: "original" in source ? source.original.volume.scheduler : undefined,
    cacheSize: CACHE_BYTES,
    commitIntervalMs: 0,
    accessTimes: false,
  });
  try {
    await fill(volume, device, source, options);
  } catch (error) {
    // A write in the background may have stopped the volume, and nobody else tells why.
    throw (errnoOf(error) === "EROFS" && volume.disk.transactions.failure) || error;
  }
}

async function fill(volume: Volume, device: Image, source: Source, options: PopulateOptions) {
  const { epoch, owner } = options;
  const adjust = (metadata: Metadata): Metadata => {
    const mtime = epoch && compareTimes(metadata.mtime, epoch) > 0 ? epoch : metadata.mtime;
    return epoch || owner
      ? { ...metadata, ...owner, mtime, atime: epoch ? mtime : metadata.atime }
      : metadata;
  };
  const onError = (error: Error) => {
    throw error;
  };
  const tree = "original" in source ? new Replica(volume) : new ImageTree(volume);
  const copying = { ...options, adjust, onError };
  const root = { path: Buffer.from("/") };
  if ("directory" in source) {
    await volume.run(
      new Copier(new HostTree(), tree, copying).copy({ path: source.directory }, root),
    );
  } else if ("original" in source) {
    const { original } = source;
    await volume.run(new DeepCopier(original, tree, copying).copy(original.top, root));
  } else {
    const { archive } = source;
    const stream = archive === "-" ? process.stdin : fs.createReadStream(archive, CHUNK_BYTES);
    const prepare = (member: Member) => (options.grows ? growFor(member, volume, device) : idle());
    try {
      await volume.run(untar(stream, tree, copying, prepare));
    } catch (error) {
      const code = errnoOf(error);
      throw code
        ? new FsError(
            code,
            `cannot unpack ${archive === "-" ? "the input" : archive}: ${reasonOf(error)}`,
          )
        : error;
    } finally {
      stream.destroy();
    }
  }
  if (options.rootOwner) await volume.run(volume.files.change(ROOT_INODE, options.rootOwner));
  if (tree instanceof Replica) await volume.run(tree.setAttributes());
  await volume.run(volume.stopWriting());
}
