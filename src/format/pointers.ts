/** Visits every pointer of a file, in order. The visitor decides which to trust. */
import { isZero } from "../device/device.js";
import { u32 } from "../encoding/struct.js";
import type { Thread } from "../threads/thread.js";
import { type Inode, type InodeShape, isInline, POINTER_SIZE, UNWRITTEN } from "./inode.js";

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

/** The pointers in an inode's own block, or with `via` those in the block that it leads to. */
export function pointersIn(
  shape: InodeShape,
  holder: number,
  data: Buffer,
  via?: Pointer,
): Pointer[] {
  const pointers: Pointer[] = [];
  const start = via ? 0 : shape.bodyAt;
  for (let offset = start; offset < shape.blockSize; offset += POINTER_SIZE) {
    const value = u32.read(data, offset);
    // Most files have no holes, and so no pointer after their first zero.
    const isFirstZero = value === 0 && offset === start + pointers.length * POINTER_SIZE;
    if (isFirstZero && isZero(data.subarray(offset))) break;
    if (value === 0) continue;
    const slot = (offset - start) / POINTER_SIZE;
    const level = via ? via.level - 1 : Math.max(0, slot - shape.directPointers + 1);
    const index = via
      ? via.index + slot * shape.spans[level]!
      : level
        ? shape.firstIndex(level)
        : slot;
    const unwritten = level === 0 && value >= UNWRITTEN;
    pointers.push({
      holder,
      offset,
      block: unwritten ? value - UNWRITTEN : value,
      unwritten,
      level,
      index,
    });
  }
  return pointers;
}

/** `enter` returns the bytes of a block of pointers, or nothing to pass it over. */
export function* walkPointers(
  shape: InodeShape,
  inode: Inode,
  data: Buffer,
  enter: (pointer: Pointer) => Thread<Buffer | undefined>,
  visitContents: (pointer: Pointer) => void,
): Thread<void> {
  const pending = isInline(inode) ? [] : pointersIn(shape, inode.number, data).reverse();
  for (let pointer = pending.pop(); pointer; pointer = pending.pop()) {
    if (pointer.level === 0) visitContents(pointer);
    const below = pointer.level > 0 && (yield* enter(pointer));
    if (below) pending.push(...pointersIn(shape, pointer.block, below, pointer).reverse());
  }
}
