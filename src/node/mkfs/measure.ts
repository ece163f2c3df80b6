/**
 * Exactly how many blocks a copy of another volume takes, and the least volume that has them.
 *
 * A file's blocks follow from its ranges. A directory's depend on where its nodes split, so each
 * large one is built once in memory, with the hash key and in the order that the copy will use.
 */

import { Visited } from "../../api/tree.js";
import { STEP_BLOCKS } from "../../core/step.js";
import { Volume } from "../../core/volume.js";
import { damaged, FsError } from "../../device/errors.js";
import { MemoryDevice } from "../../device/memory-device.js";
import { formatSize } from "../../encoding/sizes.js";
import { entrySize } from "../../format/directory-node.js";
import {
  INDIRECT_LEVELS,
  type Inode,
  type InodeShape,
  isDirectory,
  TYPE,
  typeOf,
  XATTR_MAX_BLOCKS,
} from "../../format/inode.js";
import {
  Layout,
  logSizeFor,
  logSizes,
  MAX_BLOCKS,
  MIN_BLOCKS,
  ROOT_INODE,
} from "../../format/layout.js";
import type { Profile } from "../../format/profiles.js";
import type { Thread } from "../../threads/thread.js";
import { formatVolume } from "../../tools/mkfs.js";
import type { Progress } from "../copy/progress.js";
import { descend, type Place } from "../copy/tree.js";
import type { Original, Range } from "./original.js";

/** Only the blocks that are written take memory. */
const SCRATCH_BLOCKS = 2 ** 24;
const SCRATCH_CACHE_BYTES = 4 * 1024 * 1024;

/** How many units the ranges touch within [from, to). They are in order. */
function unitsIn(ranges: Range[], unit: number, from = 0, to = Infinity): number {
  let [count, next] = [0, 0];
  for (const [start, end] of ranges) {
    if (end <= from || start >= to) continue;
    const last = Math.ceil((Math.min(end, to) - from) / unit);
    count += last - Math.max(next, Math.floor((start - from) / unit));
    next = last;
  }
  return count;
}

/** The blocks of a file's contents and of its pointers. */
function blocksOfRanges(shape: InodeShape, data: Range[], unwritten: Range[]): number {
  if (unwritten.length === 0 && data.every(([, end]) => end <= shape.bodySize)) return 0;
  const ranges = [...data, ...unwritten].sort(([a], [b]) => a - b);
  const { blockSize, spans } = shape;
  let blocks = unitsIn(ranges, blockSize);
  for (let depth = 1; depth <= INDIRECT_LEVELS; depth++) {
    const [from, to] = [shape.firstIndex(depth), shape.firstIndex(depth + 1)];
    for (const span of spans.slice(1, depth + 1))
      blocks += unitsIn(ranges, span * blockSize, from * blockSize, to * blockSize);
  }
  return blocks;
}

function* enter({ directories }: Volume, directory: Inode, name: Buffer): Thread<void> {
  const { key } = yield* directories.lookup(directory, name);
  yield* directories.add(directory, { key, name, target: ROOT_INODE, type: TYPE.file });
}

class Measurement {
  /** The root's inode has a place of its own. */
  blocks = -1;
  private readonly visited = new Visited();
  private readonly linked = new Set<number>();
  private readonly shape: InodeShape;

  constructor(
    private readonly original: Original,
    private readonly scratch: Volume,
    private readonly progress: Progress,
    private readonly readsAll: boolean,
  ) {
    this.shape = scratch.disk.shape;
  }

  *visit(place: Place): Thread<string[]> {
    yield* this.progress.advance(0, 0);
    try {
      return yield* this.count(place);
    } catch (error) {
      throw this.original.failure(place, error);
    }
  }

  private *count(place: Place): Thread<string[]> {
    const { original, shape } = this;
    const { unwritten } = (yield* original.stat(place)) ?? {};
    if (!unwritten) throw damaged("its directory lists it, but does not find it");
    const inode = yield* original.resolve(place);
    if (this.linked.has(inode.number)) return [];
    this.blocks += 1 + Math.min(shape.xattrBlocks(inode), XATTR_MAX_BLOCKS);
    if (this.readsAll) yield* this.read(place, inode);
    if (isDirectory(inode)) {
      this.visited.enter(inode);
      const names = yield* original.list(place);
      const blocks = yield* this.blocksOfDirectory(names);
      this.blocks += blocks;
      return names;
    }
    if (inode.links > 1) this.linked.add(inode.number);
    if (Math.max(inode.size, unwritten.at(-1)?.[1] ?? 0) > shape.maxSize) {
      const cause = `a file in this profile has at most ${formatSize(shape.maxSize)}`;
      throw new FsError("EFBIG", `${cause}; use --profile standard`);
    }
    const data: Range[] =
      typeOf(inode) === TYPE.file ? yield* original.rangesOf(inode) : [[0, inode.size]];
    this.blocks += blocksOfRanges(shape, data, unwritten);
    return [];
  }

  private *read(place: Place, inode: Inode): Thread<void> {
    const { original, progress } = this;
    yield* original.xattrs(place);
    if (typeOf(inode) === TYPE.symlink) yield* original.readLink(place);
    if (typeOf(inode) === TYPE.file)
      yield* original.read(place, undefined, () => progress.advance(0, 0));
  }

  private *blocksOfDirectory(names: string[]): Thread<number> {
    const { scratch, shape } = this;
    const { filesys, inodes } = scratch;
    // Half of the inode's body leaves ample room for the node's header, `.` and `..`.
    if (names.reduce((sum, name) => sum + entrySize(name), 0) < shape.bodySize / 2) return 0;
    const spec = { mode: TYPE.directory, uid: 0, gid: 0 };
    const own = Buffer.from(`${scratch.disk.summary.inodeCount}`);
    const { number } = yield* filesys.create(ROOT_INODE, own, spec);
    inodes.release(number);
    for (const text of names) {
      const name = Buffer.from(text, "latin1");
      yield* inodes.step(number, STEP_BLOCKS, (directory) => enter(scratch, directory, name));
    }
    return (yield* inodes.load(number)).blocks;
  }
}

/** With `readsAll` it also reads every byte, and so finds any damage that the copy would. */
export function* blocksOfCopy(
  original: Original,
  profile: Profile,
  progress: Progress,
  readsAll: boolean,
): Thread<number> {
  const { scheduler, disk } = original.volume;
  const { environment, superblock } = disk;
  const device = new MemoryDevice(SCRATCH_BLOCKS * profile.blockSize);
  const plan = { profile, size: device.size, hashKey: superblock.hashKey };
  yield* formatVolume(device, plan, environment);
  const scratch = yield* Volume.openUnder(scheduler, device, {
    environment,
    cacheSize: SCRATCH_CACHE_BYTES,
    commitIntervalMs: 0,
  });
  const measurement = new Measurement(original, scratch, progress, readsAll);
  yield* descend(original.top, (place) => measurement.visit(place));
  return measurement.blocks;
}

/** The largest log, up to the usual one, that leaves a volume room for `blocks`, if any does. */
export function logThatLeaves(blocks: number, blockSize: number, blockCount: number) {
  return logSizes(blockSize).findLast((logBlocks) => {
    const { dataBlocks, repairBlocks } = new Layout(blockSize, blockCount, logBlocks);
    return logBlocks <= logSizeFor(blockSize, blockCount) && dataBlocks - repairBlocks >= blocks;
  });
}

/** In bytes. Every larger size has room too. */
export function leastSizeFor(blocks: number, blockSize: number): number {
  let [low, high] = [MIN_BLOCKS, MAX_BLOCKS + 1];
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    if (logThatLeaves(blocks, blockSize, middle)) high = middle;
    else low = middle + 1;
  }
  return low * blockSize;
}
