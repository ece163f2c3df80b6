/** Counts the blocks that really reach a device. */
import type { Thread } from "../threads/thread.js";
import { DeviceFilter } from "./device.js";

export type DeviceWatcher = (
  kind: "read" | "write" | "flush",
  block: number,
  count: number,
) => void;

export class CountingDevice extends DeviceFilter {
  counters = { reads: 0, writes: 0, flushes: 0 };
  /** Each is told of all that is counted. */
  readonly watchers: DeviceWatcher[] = [];

  override read(block: number, buffers: Buffer[]): Thread<void> {
    this.counters.reads += buffers.length;
    for (const watcher of this.watchers) watcher("read", block, buffers.length);
    return this.inner.read(block, buffers);
  }

  override write(block: number, buffers: Buffer[]): Thread<void> {
    this.counters.writes += buffers.length;
    for (const watcher of this.watchers) watcher("write", block, buffers.length);
    return this.inner.write(block, buffers);
  }

  override flush(): Thread<void> {
    this.counters.flushes++;
    for (const watcher of this.watchers) watcher("flush", 0, 0);
    return this.inner.flush();
  }
}
