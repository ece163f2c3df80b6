/**
 * From a block of a file to a block of the device, through direct, indirect, doubly indirect and
 * triply indirect pointers: Pintos's `byte_to_sector`. A zero pointer is a hole.
 *
 * The caller holds the inode's lock, and the inode is not inline. A change that fails for lack of
 * space has changed nothing.
 */

import type { Cache } from "../../cache/cache.js";
import { isZero } from "../../device/device.js";
import { damaged } from "../../device/errors.js";
import { u32 } from "../../encoding/struct.js";
import { type Inode, POINTER_SIZE, UNWRITTEN } from "../../format/inode.js";
import { LEVEL_ROLES, type Role } from "../../format/layout.js";
import { baseOf } from "../../format/snapshots.js";
import type { Thread } from "../../threads/thread.js";
import type { Disk } from "../disk.js";
import type { Run } from "../free-map.js";

/** Consecutive blocks of a file that are alike. `start` is 0 in a hole. */
export interface Extent extends Run {
  kind: "hole" | "unwritten" | "data";
}

/** The way from an inode to the pointer for one block of its file. */
interface Trail {
  /** The inode, then the blocks of pointers that exist on the way. */
  blocks: number[];
  /** Where the pointer to follow lies in each block of the whole way. */
  offsets: number[];
  /** How many of the file's blocks, from this one on, the last block's pointers or hole cover. */
  reach: number;
}

/** One step of freeing dirties at most this many blocks of pointers, and free maps for each. */
const RELEASE_LEAVES = 4;
const RELEASE_GROUPS = 4;
const MIN_GROWTH_GAP = 8;
const MAX_GROWTH_GAP = 2048;

function roleOfLast({ blocks, offsets }: Trail): Role {
  return blocks.length > 1 ? LEVEL_ROLES[offsets.length - blocks.length + 1]! : "inode";
}

const isWhole = ({ blocks, offsets }: Trail) => blocks.length === offsets.length;

export class BlockMap {
  constructor(
    private readonly disk: Disk,
    private readonly cache: Cache,
  ) {}

  /** The extent that starts at block `index` of the file, of at most `limit` blocks. */
  *find(inode: Inode, index: number, limit: number): Thread<Extent> {
    const trail = this.directTrail(inode, index) ?? (yield* this.follow(inode, index));
    const most = Math.min(limit, trail.reach);
    if (!isWhole(trail)) return { kind: "hole", start: 0, count: most };
    const data = this.tryLast(trail, "read") ?? (yield* this.last(trail, "read"));
    const extent = this.extentAt(data, trail.offsets.at(-1)!, most);
    if (extent.start !== 0) extent.start += baseOf(inode.number);
    return extent;
  }

  private directTrail({ number }: Inode, index: number): Trail | undefined {
    const { bodyAt, directPointers } = this.disk.shape;
    if (index >= directPointers) return undefined;
    return {
      blocks: [number],
      offsets: [bodyAt + index * POINTER_SIZE],
      reach: directPointers - index,
    };
  }

  private *follow(inode: Inode, index: number): Thread<Trail> {
    const direct = this.directTrail(inode, index);
    if (direct) return direct;
    const { bodyAt, directPointers, pointersPerBlock, spans } = this.disk.shape;
    const blocks = [inode.number];
    // Which of the three trees holds it, and where in that tree.
    let depth = 1;
    let within = index - directPointers;
    while (within >= spans[depth]!) within -= spans[depth++]!;
    const offsets = [bodyAt + (directPointers + depth - 1) * POINTER_SIZE];
    for (let below = depth - 1; below >= 0; below--) {
      offsets.push((Math.floor(within / spans[below]!) % pointersPerBlock) * POINTER_SIZE);
    }
    const trail = { blocks, offsets, reach: 0 };
    // Down the tree, as far as it exists.
    while (blocks.length < offsets.length) {
      const data = this.tryLast(trail, "read") ?? (yield* this.last(trail, "read"));
      const pointer = u32.read(data, offsets[blocks.length - 1]!);
      if (pointer === 0) break;
      blocks.push(baseOf(inode.number) + this.checked(pointer));
    }
    const span = spans[Math.max(1, offsets.length - blocks.length)]!;
    trail.reach = span - (within % span);
    return trail;
  }

  /** Gives blocks to the start of a hole that `find` returned. The caller fills those of "data". */
  *allocate(inode: Inode, index: number, wanted: number, kind: "data" | "unwritten"): Thread<Run> {
    const { freeMap } = this.disk;
    const trail = yield* this.follow(inode, index);
    const missing = trail.offsets.length - trail.blocks.length;
    const previous = index > 0 ? (yield* this.find(inode, index - 1, 1)).start : 0;
    const growthGap = previous && index >= MIN_GROWTH_GAP ? Math.min(index, MAX_GROWTH_GAP) : 0;

    // Every block is taken before any is linked, so that running out leaves nothing to undo.
    const taken: Run[] = [];
    try {
      for (let goal = (previous || inode.number) + 1; taken.length <= missing; ) {
        const most = taken.length < missing ? 1 : Math.min(wanted, this.leafRoom(trail));
        const run = yield* freeMap.allocate(most, goal, growthGap);
        taken.push(run);
        goal = run.start + 1;
      }
    } catch (error) {
      for (const run of taken) yield* freeMap.release(run);
      throw error;
    }
    const run = taken.pop()!;
    for (const { start } of taken) {
      const role = LEVEL_ROLES[trail.offsets.length - trail.blocks.length]!;
      (yield* this.cache.overwrite(start, role, inode.number)).fill(0);
      yield* this.point(trail, { start, count: 1 });
      trail.blocks.push(start);
    }
    // Nothing overwrites them, and a stale file handle must not find a deleted inode there.
    if (kind === "unwritten") yield* this.disk.invalidate(run);
    yield* this.point(trail, run, kind === "unwritten" ? UNWRITTEN : 0);
    inode.blocks += missing + run.count;
    return run;
  }

  /** Turns an unwritten extent into data, which the caller then fills. */
  *markWritten(inode: Inode, index: number, run: Run): Thread<void> {
    yield* this.disk.freeMap.markFresh(run);
    yield* this.point(yield* this.follow(inode, index), run);
  }

  /** Frees one step's worth of the blocks in [from, to). Returns where to go on, or `to`. */
  *releaseStep(inode: Inode, from: number, to: number): Thread<number> {
    let index = from;
    for (let leaves = 0; index < to && inode.blocks > 0; ) {
      if (leaves === RELEASE_LEAVES) return index;
      const trail = yield* this.follow(inode, index);
      if (isWhole(trail)) {
        index += yield* this.releaseInLeaf(inode, trail, Math.min(trail.reach, to - index));
        leaves++;
      } else {
        index += trail.reach;
        // Only damage leaves an empty block of pointers; freeing it keeps the walk finite.
        if (yield* this.prune(inode, trail)) leaves++;
      }
    }
    return to;
  }

  private *releaseInLeaf(inode: Inode, trail: Trail, limit: number): Thread<number> {
    const at = trail.offsets.at(-1)!;
    const runs: Run[] = [];
    const groups = new Set<number>();
    const data = yield* this.last(trail, "update");
    let done = 0;
    while (done < limit && groups.size < RELEASE_GROUPS) {
      const extent = this.extentAt(data, at + done * POINTER_SIZE, limit - done);
      done += extent.count;
      if (extent.kind === "hole") continue;
      runs.push(extent);
      groups.add(this.disk.layout.groupOf(extent.start));
    }
    data.fill(0, at, at + done * POINTER_SIZE);
    for (const run of runs) yield* this.giveBack(inode, run);
    yield* this.prune(inode, trail);
    return done;
  }

  /** Frees the blocks at the end of a trail that no longer point anywhere. */
  private *prune(inode: Inode, trail: Trail): Thread<boolean> {
    const { length } = trail.blocks;
    while (trail.blocks.length > 1 && isZero(yield* this.last(trail, "read"))) {
      const start = trail.blocks.pop()!;
      yield* this.point(trail, { start: 0, count: 1 });
      yield* this.giveBack(inode, { start, count: 1 });
    }
    return trail.blocks.length < length;
  }

  private giveBack(inode: Inode, run: Run): Thread<void> {
    inode.blocks = Math.max(0, inode.blocks - run.count);
    return this.disk.freeMap.release(run);
  }

  /** Writes pointers to a run into the last block of a trail. */
  private *point(trail: Trail, { start, count }: Run, flag = 0): Thread<void> {
    const at = trail.offsets[trail.blocks.length - 1]!;
    const data = this.tryLast(trail, "update") ?? (yield* this.last(trail, "update"));
    for (let done = 0; done < count; done++) {
      u32.write(data, at + done * POINTER_SIZE, start + done + flag);
    }
  }

  /** The bytes of the last block of a trail. */
  private last(trail: Trail, access: "read" | "update"): Thread<Buffer> {
    return this.cache.get(trail.blocks.at(-1)!, access, roleOfLast(trail), trail.blocks[0]!);
  }

  private tryLast(trail: Trail, access: "read" | "update"): Buffer | undefined {
    return this.cache.tryGet(trail.blocks.at(-1)!, access, roleOfLast(trail), trail.blocks[0]!);
  }

  /** How many pointers fit from a trail's own to the end of its leaf. */
  private leafRoom(trail: Trail): number {
    if (isWhole(trail)) return trail.reach;
    return (this.disk.shape.blockSize - trail.offsets.at(-1)!) / POINTER_SIZE;
  }

  private extentAt(data: Buffer, at: number, limit: number): Extent {
    const first = u32.read(data, at);
    const stride = first === 0 ? 0 : 1;
    let count = 1;
    while (count < limit && u32.read(data, at + count * POINTER_SIZE) === first + count * stride) {
      count++;
    }
    if (first === 0) return { kind: "hole", start: 0, count };
    const start = this.checked(first & ~UNWRITTEN);
    const { layout } = this.disk;
    if (start + count > layout.groupEnd(layout.groupOf(start))) {
      throw damaged(`the pointers from block ${start} on run out of their group`);
    }
    return { kind: first >= UNWRITTEN ? "unwritten" : "data", start, count };
  }

  private checked(pointer: number): number {
    if (this.disk.layout.isData(pointer)) return pointer;
    throw damaged(`block ${pointer} is pointed to, but cannot hold data`);
  }
}
