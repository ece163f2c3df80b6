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
    const checksums: number[] = [];
    for (let block = first, page: Buffer | undefined; block < first + count; block++) {
      const offset = this.layout.checksumOffset(block);
      if (!page || offset === 0) page = yield* this.page(this.layout.checksumBlock(block));
      checksums.push(u32.read(page, offset));
    }
    return checksums;
  }

  *set(first: number, checksums: number[]): Thread<void> {
    for (let index = 0, page: Buffer | undefined; index < checksums.length; index++) {
      const offset = this.layout.checksumOffset(first + index);
      if (!page || offset === 0) {
        const tableBlock = this.layout.checksumBlock(first + index);
        page = yield* this.page(tableBlock);
        this.dirty.add(tableBlock);
      }
      u32.write(page, offset, checksums[index]!);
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
  private *page(block: number): Thread<Buffer> {
    let page = this.pages.get(block);
    if (page) return page;
    yield* this.loading.acquire();
    try {
      page = this.pages.get(block) ?? (yield* readBlock(this.device, block, this.layout.blockSize));
      this.shrink(this.capacity - 1);
      this.pages.set(block, page);
      return page;
    } finally {
      this.loading.release();
    }
  }
}
