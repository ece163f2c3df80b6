/** A view of one commit that a live mount keeps for us, as a device to read. */
import { type Device, SECTOR_SIZE } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import type { Thread } from "../../threads/thread.js";
import { askMount } from "./client.js";

export class RemoteReader implements Device {
  readonly size: number;
  private readonly id: number;

  constructor(
    readonly directory: string,
    readonly name: string,
  ) {
    const { id, size } = askMount<{ id: number; size: number }>(directory, "snapshot");
    this.id = id;
    this.size = size;
  }

  *read(block: number, buffers: Buffer[]): Thread<void> {
    const { length } = buffers[0]!;
    const whole = Buffer.alloc(Math.ceil((buffers.length * length) / SECTOR_SIZE) * SECTOR_SIZE);
    for (let done = 0; done < whole.length; ) {
      const [sector, count] = [block * length + done, whole.length - done].map(
        (bytes) => bytes / SECTOR_SIZE,
      );
      done += askMount<Buffer>(this.directory, "read", this.id, sector!, count!).copy(whole, done);
    }
    for (const [index, buffer] of buffers.entries()) whole.copy(buffer, 0, index * length);
  }

  write(): never {
    throw new FsError("EROFS");
  }

  *flush(): Thread<void> {}

  *discard(): Thread<boolean> {
    return false;
  }

  *close(): Thread<void> {
    try {
      askMount(this.directory, "return", this.id);
    } catch {
      // The mount has ended, and the view with it.
    }
  }
}
