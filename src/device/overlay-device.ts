/** A device that keeps what is written in memory, and leaves the one beneath it as it is. */
import type { Thread } from "../threads/thread.js";
import { DeviceFilter, SECTOR_SIZE } from "./device.js";

export class OverlayDevice extends DeviceFilter {
  readonly sectors = new Map<number, Buffer>();

  override *read(block: number, buffers: Buffer[]): Thread<void> {
    yield* this.inner.read(block, buffers);
    if (this.sectors.size === 0) return;
    eachSector(block, buffers, (sector, bytes) => this.sectors.get(sector)?.copy(bytes));
  }

  override *write(block: number, buffers: Buffer[]): Thread<void> {
    eachSector(block, buffers, (sector, bytes) => this.sectors.set(sector, Buffer.from(bytes)));
  }

  override *flush(): Thread<void> {}

  override *discard(): Thread<boolean> {
    return false;
  }

  override *close(): Thread<void> {}
}

export function eachSector(
  block: number,
  buffers: Buffer[],
  use: (sector: number, bytes: Buffer) => void,
) {
  let sector = (block * buffers[0]!.length) / SECTOR_SIZE;
  for (const buffer of buffers) {
    for (let at = 0; at < buffer.length; at += SECTOR_SIZE)
      use(sector++, buffer.subarray(at, at + SECTOR_SIZE));
  }
}
