/**
 * The checksum of every block as it stands in its home, behind a small write-back cache.
 *
 * The table needs no journal. An entry changes only with its block's home: for a block that no
 * commit can reach, or in a checkpoint, which a crash repeats. The other entries of a table block
 * are written again as they were, so a torn write cannot harm them.
 */
import { Mutex } from "async-mutex";
import { type Blocks, readBlock, runsOf } from "../device/device.js";
import type { Layout } from "../format/layout.js";
import { u32 } from "../format/struct.js";

interface Page {
  block: number;
  data: Buffer;
  /** Counts changes. The page may be dropped when `saved` has caught up. */
  version: number;
  saved: number;
}

export class ChecksumTable {
  private readonly pages = new Map<number, Page>();
  private readonly loads = new Map<number, Promise<void>>();
  private readonly dirty = new Set<Page>();
  private readonly saving = new Mutex();

  constructor(
    private readonly device: Blocks,
    private readonly layout: Layout,
    private readonly capacity: number,
  ) {}

  async get(first: number, count: number): Promise<number[]> {
    const checksums: number[] = [];
    await this.each(first, count, (page, offset) => checksums.push(u32.read(page.data, offset)));
    return checksums;
  }

  /** `get`, if that takes no waiting. */
  getNow(first: number, count: number): number[] | undefined {
    const { layout } = this;
    const checksums: number[] = [];
    for (let block = first; block < first + count; ) {
      const page = this.pageNow(layout.checksumBlock(block));
      if (!page) return undefined;
      let offset = layout.checksumOffset(block);
      for (; offset < layout.blockSize && block < first + count; offset += u32.size, block++) {
        checksums.push(u32.read(page.data, offset));
      }
    }
    return checksums;
  }

  async set(first: number, checksums: number[]): Promise<void> {
    let index = 0;
    await this.each(first, checksums.length, (page, offset) => {
      u32.write(page.data, offset, checksums[index++]!);
      if (page.version++ === page.saved) this.dirty.add(page);
    });
    if (this.dirty.size >= this.capacity / 2) await this.save();
  }

  /** Writes the changed blocks of the table. The caller flushes. */
  save(): Promise<void> {
    return this.saving.runExclusive(async () => {
      const pages = [...this.dirty].sort((a, b) => a.block - b.block);
      for (const run of runsOf(pages, (a, b) => b.block === a.block + 1)) {
        const versions = run.map((page) => page.version);
        const copies = run.map((page) => Buffer.from(page.data));
        await this.device.write(run[0]!.block, copies);
        for (const [index, page] of run.entries()) {
          page.saved = versions[index]!;
          if (page.saved === page.version) this.dirty.delete(page);
        }
      }
    });
  }

  /** Drops the oldest clean pages until `count` are left, or none is clean. */
  shrink(count: number): void {
    for (const page of this.pages.values()) {
      if (this.pages.size <= count) return;
      if (!this.dirty.has(page)) this.pages.delete(page.block);
    }
  }

  private async each(first: number, count: number, use: (page: Page, offset: number) => void) {
    const { layout } = this;
    for (let block = first; block < first + count; ) {
      const tableBlock = layout.checksumBlock(block);
      const page = this.pages.get(tableBlock);
      if (!page) {
        await (this.loads.get(tableBlock) ?? this.load(tableBlock));
        continue;
      }
      let offset = layout.checksumOffset(block);
      for (; offset < layout.blockSize && block < first + count; offset += u32.size, block++) {
        use(page, offset);
      }
    }
  }

  private pageNow(block: number): Page | undefined {
    const page = this.pages.get(block);
    if (page || this.loads.has(block)) return page;
    const data = Buffer.alloc(this.layout.blockSize);
    return this.device.readNow(block, [data]) ? this.keep(block, data) : undefined;
  }

  private keep(block: number, data: Buffer): Page {
    this.shrink(this.capacity - 1);
    const page = { block, data, version: 0, saved: 0 };
    this.pages.set(block, page);
    return page;
  }

  private load(block: number): Promise<void> {
    const loading = readBlock(this.device, block, this.layout.blockSize)
      .then((data) => void this.keep(block, data))
      .finally(() => this.loads.delete(block));
    this.loads.set(block, loading);
    return loading;
  }
}
