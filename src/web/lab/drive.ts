/** The lab's disk. It moves one block at a time, so that the power can fail between any two. */
import { type Device, DeviceFilter } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { crc32 } from "../../encoding/crc32.js";
import type { Thread } from "../../threads/thread.js";

export type Transfer = "read" | "write" | "flush";

export class Drive extends DeviceFilter {
  /** How many more blocks it will write before the power fails. */
  writesLeft = Number.POSITIVE_INFINITY;
  onPowerCut = () => {};
  /** Of what was last written to each block. The checksum table on the disk lags behind. */
  readonly checksums = new Map<number, number>();

  constructor(
    image: Device,
    private readonly delay: () => Thread<void>,
    private readonly watcher: (kind: Transfer, block: number) => void,
  ) {
    super(image);
  }

  override get name(): string {
    return "the volume";
  }

  override *read(first: number, buffers: Buffer[]): Thread<void> {
    yield* this.delay();
    this.checkPower();
    yield* super.read(first, buffers);
    for (const index of buffers.keys()) this.watcher("read", first + index);
  }

  override *write(first: number, buffers: Buffer[]): Thread<void> {
    yield* this.delay();
    for (const [index, buffer] of buffers.entries()) {
      this.checkPower();
      yield* super.write(first + index, [buffer]);
      this.checksums.set(first + index, crc32(buffer, first + index));
      this.watcher("write", first + index);
      if (--this.writesLeft === 0) this.onPowerCut();
    }
  }

  override *flush(): Thread<void> {
    this.checkPower();
    this.watcher("flush", 0);
  }

  override *discard(position: number, length: number): Thread<boolean> {
    return this.writesLeft > 0 && (yield* super.discard(position, length));
  }

  private checkPower(): void {
    if (this.writesLeft <= 0) throw new FsError("EIO", "the power is off");
  }
}
