/** Counts the blocks that really reach a device. */
import type { Device } from "./device.js";

export class CountingDevice implements Device {
  counters = { reads: 0, writes: 0, flushes: 0 };

  constructor(private readonly inner: Device) {}

  get name(): string {
    return this.inner.name;
  }

  get size(): number {
    return this.inner.size;
  }

  read(block: number, buffers: Buffer[]): Promise<void> {
    this.counters.reads += buffers.length;
    return this.inner.read(block, buffers);
  }

  readNow(block: number, buffers: Buffer[]): boolean {
    const hasRead = this.inner.readNow(block, buffers);
    if (hasRead) this.counters.reads += buffers.length;
    return hasRead;
  }

  write(block: number, buffers: Buffer[]): Promise<void> {
    this.counters.writes += buffers.length;
    return this.inner.write(block, buffers);
  }

  flush(): Promise<void> {
    this.counters.flushes++;
    return this.inner.flush();
  }

  close(): Promise<void> {
    return this.inner.close();
  }
}
