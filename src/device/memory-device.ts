/** A device in memory. It is sparse: only the pages that were written take room. */
import type { Thread } from "../threads/thread.js";
import type { Device } from "./device.js";

/** A multiple of every block size, so that no block spans two pages. */
const PAGE_SIZE = 32768;

export class MemoryDevice implements Device {
  readonly name = "the volume in memory";
  protected readonly pages = new Map<number, Buffer>();

  constructor(public size: number) {}

  *read(block: number, buffers: Buffer[]): Thread<void> {
    this.each(block, buffers, (buffer, page, offset) => {
      const data = this.pages.get(page);
      if (data) data.copy(buffer, 0, offset);
      else buffer.fill(0);
    });
  }

  *write(block: number, buffers: Buffer[]): Thread<void> {
    this.each(block, buffers, (buffer, page, offset) => {
      if (!this.pages.has(page)) this.pages.set(page, Buffer.alloc(PAGE_SIZE));
      this.pages.get(page)!.set(buffer, offset);
    });
  }

  *flush(): Thread<void> {}

  *discard(position: number, length: number): Thread<boolean> {
    const end = Math.floor((position + length) / PAGE_SIZE);
    for (let page = Math.ceil(position / PAGE_SIZE); page < end; page++) this.pages.delete(page);
    return true;
  }

  *close(): Thread<void> {}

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
