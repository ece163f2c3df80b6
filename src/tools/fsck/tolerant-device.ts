/** A device on which a block that cannot be read comes as zeros, and so as any other damage. */
import { DeviceFilter } from "../../device/device.js";
import type { Thread } from "../../threads/thread.js";

export class TolerantDevice extends DeviceFilter {
  readonly unreadable = new Set<number>();

  override *read(first: number, buffers: Buffer[]): Thread<void> {
    try {
      yield* this.inner.read(first, buffers);
    } catch (error) {
      if (error instanceof RangeError) throw error;
      if (buffers.length > 1) {
        for (const [index, buffer] of buffers.entries()) yield* this.read(first + index, [buffer]);
        return;
      }
      buffers[0]!.fill(0);
      this.unreadable.add(first);
    }
  }
}
