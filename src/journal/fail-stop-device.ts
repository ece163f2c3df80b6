/**
 * Stops all writing at the first failure. After a failed write or flush nobody knows what the disk
 * holds, and a later flush that succeeded would be a lie. A failed read stops it only if that cuts
 * a change short, which must then never be committed.
 */
import { type Device, DeviceFilter } from "../device/device.js";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import type { Scheduler, Thread } from "../threads/thread.js";

export class FailStopDevice extends DeviceFilter {
  failure: FsError | undefined;

  constructor(
    inner: Device,
    private readonly scheduler: Scheduler,
    private readonly onFailure: (failure: FsError) => void,
  ) {
    super(inner);
  }

  /** Returns the failure that stopped the device, which is the first. */
  stop(reason: string): FsError {
    if (!this.failure) {
      const outcome = "the volume is read-only now, and its last commit is whole";
      this.failure = new FsError("EIO", `${reason}; ${outcome}`);
      this.onFailure(this.failure);
    }
    return this.failure;
  }

  override *read(block: number, buffers: Buffer[]): Thread<void> {
    try {
      yield* this.inner.read(block, buffers);
    } catch (error) {
      if (error instanceof RangeError) throw error;
      const reason = `cannot read block ${block} of ${this.name}: ${reasonOf(error)}`;
      if (this.scheduler.current.isMidChange) throw this.stop(reason);
      // A view that has gone stale is no sign of damage.
      throw new FsError(errnoOf(error) === "ESTALE" ? "ESTALE" : "EIO", reason);
    }
  }

  override write(block: number, buffers: Buffer[]): Thread<void> {
    return this.unlessStopped(() => this.inner.write(block, buffers));
  }

  override flush(): Thread<void> {
    return this.unlessStopped(() => this.inner.flush());
  }

  private *unlessStopped(change: () => Thread<void>): Thread<void> {
    if (this.failure) throw this.failure;
    try {
      yield* change();
    } catch (error) {
      throw this.stop(`cannot write to ${this.name}: ${reasonOf(error)}`);
    }
  }
}
