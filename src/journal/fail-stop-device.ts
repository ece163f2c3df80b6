/**
 * Stops all writing at the first failure. After a failed write or flush nobody knows what the disk
 * holds, and a later flush that succeeded would be a lie.
 */
import type { Device } from "../device/device.js";
import { FsError, reasonOf } from "../os/errors.js";

export class FailStopDevice implements Device {
  readonly name: string;
  readonly size: number;
  failure: FsError | undefined;

  constructor(
    private readonly inner: Device,
    private readonly onFailure: (failure: FsError) => void,
  ) {
    this.name = inner.name;
    this.size = inner.size;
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

  async read(block: number, buffers: Buffer[]): Promise<void> {
    try {
      await this.inner.read(block, buffers);
    } catch (error) {
      if (error instanceof RangeError) throw error;
      throw new FsError("EIO", `cannot read block ${block} of ${this.name}: ${reasonOf(error)}`);
    }
  }

  readNow(block: number, buffers: Buffer[]): boolean {
    return this.inner.readNow(block, buffers);
  }

  write(block: number, buffers: Buffer[]): Promise<void> {
    return this.unlessStopped(() => this.inner.write(block, buffers));
  }

  flush(): Promise<void> {
    return this.unlessStopped(() => this.inner.flush());
  }

  close(): Promise<void> {
    return this.inner.close();
  }

  private async unlessStopped(change: () => Promise<void>): Promise<void> {
    if (this.failure) throw this.failure;
    try {
      await change();
    } catch (error) {
      throw this.stop(`cannot write to ${this.name}: ${reasonOf(error)}`);
    }
  }
}
