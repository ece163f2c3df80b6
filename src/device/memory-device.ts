/** A device in memory. It is sparse: only the pages that were written take room. */
import type { Device } from "./device.js";

/** A multiple of every block size, so that no block spans two pages. */
const PAGE_SIZE = 32768;

export class MemoryDevice implements Device {
  readonly name = "the volume in memory";
  protected readonly pages = new Map<number, Buffer>();

  constructor(public size: number) {}

  async read(block: number, buffers: Buffer[]): Promise<void> {
    this.each(block, buffers, (buffer, page, offset) => {
      const data = this.pages.get(page);
      if (data) data.copy(buffer, 0, offset);
      else buffer.fill(0);
    });
  }

  /** It stands for a disk, which always makes its reader wait. */
  readNow(): boolean {
    return false;
  }

  async write(block: number, buffers: Buffer[]): Promise<void> {
    this.each(block, buffers, (buffer, page, offset) => {
      if (!this.pages.has(page)) this.pages.set(page, Buffer.alloc(PAGE_SIZE));
      this.pages.get(page)!.set(buffer, offset);
    });
  }

  async flush(): Promise<void> {}

  async close(): Promise<void> {}

  private each(
    block: number,
    buffers: Buffer[],
    move: (buffer: Buffer, page: number, offset: number) => void,
  ): void {
    for (const [index, buffer] of buffers.entries()) {
      const position = (block + index) * buffer.length;
      if (position < 0 || position + buffer.length > this.size) {
        throw new RangeError(`block ${block + index} is outside the device`);
      }
      move(buffer, Math.floor(position / PAGE_SIZE), position % PAGE_SIZE);
    }
  }
}
