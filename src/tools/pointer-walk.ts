/** Visits every pointer of a file, in order. The visitor decides which to trust. */
import type { Store } from "../core/store.js";
import { INDIRECT_LEVELS, type Inode, isInline, POINTER_SIZE, UNWRITTEN } from "../format/inode.js";
import { u32 } from "../format/struct.js";

export interface Pointer {
  /** The block that the pointer lies in, and where. */
  holder: number;
  offset: number;
  block: number;
  unwritten: boolean;
  /** 0 if it points to contents, 1 to a block of pointers to contents, and so on. */
  level: number;
  /** The first block of the file that it covers. */
  index: number;
}

/** Returning true for a block of pointers means "go into it". */
type Visit = (pointer: Pointer) => boolean | Promise<boolean>;

export async function walkPointers(
  { cache, shape }: Store,
  inode: Inode,
  visit: Visit,
): Promise<void> {
  const walk = async (holder: number, at: number, count: number, level: number, first: number) => {
    const span = shape.pointersPerBlock ** level;
    const pointers: Pointer[] = [];
    await cache.read(holder, (data) => {
      for (let slot = 0; slot < count; slot++) {
        const offset = at + slot * POINTER_SIZE;
        const value = u32.read(data, offset);
        if (value === 0) continue;
        const unwritten = level === 0 && value >= UNWRITTEN;
        const block = unwritten ? value - UNWRITTEN : value;
        pointers.push({ holder, offset, block, unwritten, level, index: first + slot * span });
      }
    });
    for (const pointer of pointers) {
      if ((await visit(pointer)) && level > 0) {
        await walk(pointer.block, 0, shape.pointersPerBlock, level - 1, pointer.index);
      }
    }
  };
  if (isInline(inode)) return;
  await walk(inode.number, shape.bodyAt, shape.directPointers, 0, 0);
  for (let level = 1; level <= INDIRECT_LEVELS; level++) {
    const at = shape.bodyAt + (shape.directPointers + level - 1) * POINTER_SIZE;
    await walk(inode.number, at, 1, level, shape.firstIndex(level));
  }
}
