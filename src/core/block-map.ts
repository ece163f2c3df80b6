/**
 * From a block of a file to a block of the device, through direct, indirect, doubly indirect and
 * triply indirect pointers. A zero pointer is a hole.
 *
 * The caller holds the inode's lock, and the inode is not inline. A change that fails for lack of
 * space has changed nothing.
 */
import { after, type Soon } from "../cache/soon.js";
import { isZero } from "../device/device.js";
import { type Inode, POINTER_SIZE, UNWRITTEN } from "../format/inode.js";
import { u32 } from "../format/struct.js";
import { damaged } from "../os/errors.js";
import type { Run } from "./free-map.js";
import type { Store } from "./store.js";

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
const MIN_ELBOW_ROOM = 8;
const MAX_ELBOW_ROOM = 2048;

const isWhole = ({ blocks, offsets }: Trail) => blocks.length === offsets.length;

export class BlockMap {
  constructor(private readonly store: Store) {}

  /** The extent that starts at block `index` of the file, of at most `limit` blocks. */
  find(inode: Inode, index: number, limit: number): Soon<Extent> {
    return after(this.follow(inode, index), (trail): Soon<Extent> => {
      const most = Math.min(limit, trail.reach);
      if (!isWhole(trail)) return { kind: "hole", start: 0, count: most };
      const at = trail.offsets.at(-1)!;
      return this.store.cache.read(trail.blocks.at(-1)!, (data) => this.extentAt(data, at, most));
    });
  }

  /** Gives blocks to the start of a hole that `find` returned. The caller fills those of "data". */
  async allocate(inode: Inode, index: number, wanted: number, kind: "data" | "unwritten") {
    const { freeMap, cache } = this.store;
    const trail = await this.follow(inode, index);
    const missing = trail.offsets.length - trail.blocks.length;
    const previous = index > 0 ? (await this.find(inode, index - 1, 1)).start : 0;
    const elbowRoom = previous && index >= MIN_ELBOW_ROOM ? Math.min(index, MAX_ELBOW_ROOM) : 0;

    // Every block is taken before any is linked, so that running out leaves nothing to undo.
    const taken: Run[] = [];
    try {
      for (let goal = (previous || inode.number) + 1; taken.length <= missing; ) {
        const most = taken.length < missing ? 1 : Math.min(wanted, this.leafRoom(trail));
        const run = await freeMap.allocate(most, goal, elbowRoom);
        taken.push(run);
        goal = run.start + 1;
      }
    } catch (error) {
      for (const run of taken) await freeMap.release(run);
      throw error;
    }
    const run = taken.pop()!;
    for (const { start } of taken) {
      await cache.overwrite(start, (data) => data.fill(0));
      await this.point(trail, { start, count: 1 });
      trail.blocks.push(start);
    }
    await this.point(trail, run, kind === "unwritten" ? UNWRITTEN : 0);
    inode.blocks += missing + run.count;
    return run;
  }

  /** Turns an unwritten extent into data, which the caller then fills. */
  async markWritten(inode: Inode, index: number, run: Run): Promise<void> {
    await this.store.freeMap.markFresh(run);
    await this.point(await this.follow(inode, index), run);
  }

  /** Frees one step's worth of the blocks in [from, to). Returns where to go on, or `to`. */
  async releaseStep(inode: Inode, from: number, to: number): Promise<number> {
    let index = from;
    for (let leaves = 0; index < to && inode.blocks > 0; ) {
      if (leaves === RELEASE_LEAVES) return index;
      const trail = await this.follow(inode, index);
      if (isWhole(trail)) {
        index += await this.releaseInLeaf(inode, trail, Math.min(trail.reach, to - index));
        leaves++;
      } else {
        index += trail.reach;
        // Only damage leaves an empty block of pointers; freeing it keeps the walk finite.
        if (await this.prune(inode, trail)) leaves++;
      }
    }
    return to;
  }

  private async releaseInLeaf(inode: Inode, trail: Trail, limit: number): Promise<number> {
    const { cache, layout } = this.store;
    const at = trail.offsets.at(-1)!;
    const runs: Run[] = [];
    const groups = new Set<number>();
    let done = 0;
    await cache.update(trail.blocks.at(-1)!, (data) => {
      while (done < limit && groups.size < RELEASE_GROUPS) {
        const extent = this.extentAt(data, at + done * POINTER_SIZE, limit - done);
        done += extent.count;
        if (extent.kind === "hole") continue;
        runs.push(extent);
        groups.add(layout.groupOf(extent.start));
      }
      data.fill(0, at, at + done * POINTER_SIZE);
    });
    for (const run of runs) await this.giveBack(inode, run);
    await this.prune(inode, trail);
    return done;
  }

  /** Frees the blocks at the end of a trail that no longer point anywhere. */
  private async prune(inode: Inode, trail: Trail): Promise<boolean> {
    const { cache } = this.store;
    const { length } = trail.blocks;
    while (trail.blocks.length > 1 && (await cache.read(trail.blocks.at(-1)!, isZero))) {
      const start = trail.blocks.pop()!;
      await this.point(trail, { start: 0, count: 1 });
      await this.giveBack(inode, { start, count: 1 });
    }
    return trail.blocks.length < length;
  }

  private giveBack(inode: Inode, run: Run): Soon<void> {
    inode.blocks = Math.max(0, inode.blocks - run.count);
    return this.store.freeMap.release(run);
  }

  /** Writes pointers to a run into the last block of a trail. */
  private point({ blocks, offsets }: Trail, { start, count }: Run, flag = 0) {
    const at = offsets[blocks.length - 1]!;
    return this.store.cache.update(blocks.at(-1)!, (data) => {
      for (let done = 0; done < count; done++) {
        u32.write(data, at + done * POINTER_SIZE, start + done + flag);
      }
    });
  }

  /** How many pointers fit from a trail's own to the end of its leaf. */
  private leafRoom(trail: Trail): number {
    if (isWhole(trail)) return trail.reach;
    return (this.store.shape.blockSize - trail.offsets.at(-1)!) / POINTER_SIZE;
  }

  private extentAt(data: Buffer, at: number, limit: number): Extent {
    const first = u32.read(data, at);
    const stride = first === 0 ? 0 : 1;
    let count = 1;
    while (count < limit && u32.read(data, at + count * POINTER_SIZE) === first + count * stride) {
      count++;
    }
    if (first === 0) return { kind: "hole", start: 0, count };
    const start = this.checked(first % UNWRITTEN);
    const { layout } = this.store;
    if (start + count > layout.groupEnd(layout.groupOf(start))) {
      throw damaged(`the pointers from block ${start} on run out of their group`);
    }
    return { kind: first >= UNWRITTEN ? "unwritten" : "data", start, count };
  }

  private checked(pointer: number): number {
    if (this.store.layout.isData(pointer)) return pointer;
    throw damaged(`block ${pointer} is pointed to, but cannot hold data`);
  }

  private follow(inode: Inode, index: number): Soon<Trail> {
    const { shape } = this.store;
    const { bodyAt, directPointers, pointersPerBlock, spans } = shape;
    const blocks = [inode.number];
    if (index < directPointers) {
      return { blocks, offsets: [bodyAt + index * POINTER_SIZE], reach: directPointers - index };
    }
    let depth = 1;
    let within = index - directPointers;
    while (within >= spans[depth]!) within -= spans[depth++]!;
    const offsets = [bodyAt + (directPointers + depth - 1) * POINTER_SIZE];
    for (let below = depth - 1; below >= 0; below--) {
      offsets.push((Math.floor(within / spans[below]!) % pointersPerBlock) * POINTER_SIZE);
    }
    return after(this.extend(blocks, offsets), () => {
      const span = spans[Math.max(1, offsets.length - blocks.length)]!;
      return { blocks, offsets, reach: span - (within % span) };
    });
  }

  /** Adds the blocks of pointers that exist on the way. */
  private extend(blocks: number[], offsets: number[]): Soon<void> {
    const level = blocks.length - 1;
    const reading = this.store.cache.read(blocks[level]!, (data) =>
      u32.read(data, offsets[level]!),
    );
    return after(reading, (pointer) => {
      if (pointer === 0) return undefined;
      blocks.push(this.checked(pointer));
      return blocks.length < offsets.length ? this.extend(blocks, offsets) : undefined;
    });
  }
}
