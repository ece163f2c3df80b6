/**
 * A device of which snapshots can be taken, so that a volume can be examined while it changes.
 * Before a block is overwritten, each snapshot that is open keeps its old bytes in memory.
 */

import type { Thread } from "../threads/thread.js";
import { blockBuffers, type Device, DeviceFilter, SECTOR_SIZE } from "./device.js";
import { FsError } from "./errors.js";
import { eachSector, OverlayDevice } from "./overlay-device.js";

const MAX_KEPT_BYTES = 96 * 1024 * 1024;

class Snapshot extends OverlayDevice {
  constructor(
    inner: Device,
    private readonly open: Set<Snapshot>,
  ) {
    super(inner);
  }

  override *read(block: number, buffers: Buffer[]): Thread<void> {
    yield* super.read(block, buffers);
    if (this.open.has(this)) return;
    throw new FsError("ESTALE", "the volume changed too much while it was read; try again");
  }

  override *close(): Thread<void> {
    this.open.delete(this);
    this.sectors.clear();
  }
}

export class SnapshotDevice extends DeviceFilter {
  private readonly open = new Set<Snapshot>();

  /** A write that is under way may or may not show in it. */
  take(): Device {
    const snapshot = new Snapshot(this.inner, this.open);
    this.open.add(snapshot);
    return snapshot;
  }

  override write(block: number, buffers: Buffer[]): Thread<void> {
    return this.open.size > 0
      ? this.keepAndWrite(block, buffers)
      : this.inner.write(block, buffers);
  }

  /** A snapshot may need the bytes, and a discard is only a hint. */
  override *discard(position: number, length: number): Thread<boolean> {
    return this.open.size === 0 && (yield* this.inner.discard(position, length));
  }

  private *keepAndWrite(block: number, buffers: Buffer[]): Thread<void> {
    const old = blockBuffers(buffers.length, buffers[0]!.length);
    yield* this.inner.read(block, old);
    for (const snapshot of this.open) {
      const { sectors } = snapshot;
      eachSector(block, old, (sector, bytes) => sectors.has(sector) || sectors.set(sector, bytes));
      if (sectors.size * SECTOR_SIZE > MAX_KEPT_BYTES) yield* snapshot.close();
    }
    yield* this.inner.write(block, buffers);
  }
}
