/**
 * The checksum of every block as it stands in its home, behind a small write-back cache.
 *
 * The table needs no journal. An entry changes only with its block's home: for a block that no
 * commit can reach, or in a checkpoint, which a crash repeats. The other entries of a table block
 * are written again as they were, so a torn write cannot harm them.
 */
import { type Device, readBlock, runsOf } from "../device/device.js";
import { u32 } from "../encoding/struct.js";
import type { Layout } from "../format/layout.js";
import { Lock } from "../threads/synch.js";
import type { Scheduler, Thread } from "../threads/thread.js";

/** Adds a page's entries from `offset` on to a list, until that has `count`. */
function readEntries(page: Buffer, offset: number, list: number[], count: number): void {
  for (let at = offset; at < page.length && list.length < count; at += u32.size)
    list.push(u32.read(page, at));
}

/** Writes as much of a list as fits, from its index `from` on. Returns where to go on. */
function writeEntries(page: Buffer, offset: number, list: number[], from: number): number {
  let index = from;
  for (let at = offset; at < page.length && index < list.length; at += u32.size)
    u32.write(page, at, list[index++]!);
  return index;
}

export class ChecksumTable {
  private readonly pages = new Map<number, Buffer>();
  /** Pages that must stay, because the device does not have their last change. */
  private readonly dirty = new Set<number>();
  private beingSaved = new Set<number>();
  private readonly loading: Lock;
  private readonly saving: Lock;

  constructor(
    private readonly device: Device,
    private readonly layout: Layout,
    private readonly capacity: number,
    scheduler: Scheduler,
  ) {
    this.loading = new Lock(scheduler, "a load of checksums");
    this.saving = new Lock(scheduler, "a save of checksums");
  }

  *get(first: number, count: number): Thread<number[]> {
    const { layout } = this;
    const checksums: number[] = [];
    while (checksums.length < count) {
      const block = first + checksums.length;
      const tableBlock = layout.checksumBlock(block);
      const page = this.pages.get(tableBlock) ?? (yield* this.load(tableBlock));
      readEntries(page, layout.checksumOffset(block), checksums, count);
    }
    return checksums;
  }

  *set(first: number, checksums: number[]): Thread<void> {
    const { layout } = this;
    for (let done = 0; done < checksums.length; ) {
      const tableBlock = layout.checksumBlock(first + done);
      const page = this.pages.get(tableBlock) ?? (yield* this.load(tableBlock));
      this.dirty.add(tableBlock);
      done = writeEntries(page, layout.checksumOffset(first + done), checksums, done);
    }
    if (this.dirty.size >= this.capacity / 2) yield* this.save();
  }

  /** Writes the changed blocks of the table. The caller flushes. */
  *save(): Thread<void> {
    yield* this.saving.acquire();
    try {
      const blocks = [...this.dirty].sort((a, b) => a - b);
      for (const block of blocks) this.beingSaved.add(block);
      this.dirty.clear();
      for (const run of runsOf(blocks, (a, b) => b === a + 1)) {
        const copies = run.map((block) => Buffer.from(this.pages.get(block)!));
        yield* this.device.write(run[0]!, copies);
      }
      this.beingSaved = new Set();
    } finally {
      this.saving.release();
    }
  }

  /** Drops the oldest clean pages until `count` are left, or none is clean. */
  shrink(count: number): void {
    for (const block of this.pages.keys()) {
      if (this.pages.size <= count) return;
      if (!this.dirty.has(block) && !this.beingSaved.has(block)) this.pages.delete(block);
    }
  }

  /** The page is good until the caller's next `yield*`. */
  private *load(block: number): Thread<Buffer> {
    yield* this.loading.acquire();
    try {
      const page =
        this.pages.get(block) ?? (yield* readBlock(this.device, block, this.layout.blockSize));
      this.shrink(this.capacity - 1);
      this.pages.set(block, page);
      return page;
    } finally {
      this.loading.release();
    }
  }
}
