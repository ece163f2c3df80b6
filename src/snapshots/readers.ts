/**
 * Lets other processes read an image that is being written. Each reader gets a device that stays
 * as the image was at one commit, log and all. It is never stored, and it ends when it is closed.
 *
 * The data blocks that a reader needs are kept as a snapshot's are: a freed one is not reused, and
 * a checkpoint copies one aside before it overwrites it. The few fixed blocks are kept in memory.
 * Writers come first, so a volume that runs out of room ends its readers.
 */
import { blockBuffers, type Device, DeviceFilter, runsOf, SECTOR_SIZE } from "../device/device.js";
import { errnoOf, FsError } from "../device/errors.js";
import { eachSector, OverlayDevice } from "../device/overlay-device.js";
import type { Layout } from "../format/layout.js";
import type { Thread } from "../threads/thread.js";
import type { BlockSet } from "./block-set.js";
import type { Medium, Places } from "./chain.js";
import { copyAside } from "./copy-aside.js";
import { SavedList } from "./saved-list.js";

export class Reader extends OverlayDevice {
  saved = SavedList.EMPTY;

  constructor(
    inner: Device,
    private readonly blockSize: number,
    /** The blocks that it needs, and the places of its copies. */
    readonly blocks: BlockSet,
    private readonly open: Set<Reader>,
  ) {
    super(inner);
  }

  /** A block is copied before it is overwritten, so a look at the copies afterwards is enough. */
  override *read(block: number, buffers: Buffer[]): Thread<void> {
    yield* super.read(block, buffers);
    const { length } = buffers[0]!;
    const first = Math.floor((block * length) / this.blockSize);
    const end = Math.ceil(((block + buffers.length) * length) / this.blockSize);
    const old = new Map<number, Buffer>();
    for (const entry of this.saved.entries(first, end)) {
      const copy = [Buffer.alloc(this.blockSize)];
      yield* this.inner.read(entry.place, copy);
      eachSector(entry.block, copy, (sector, bytes) => old.set(sector, bytes));
    }
    if (old.size > 0) eachSector(block, buffers, (sector, bytes) => old.get(sector)?.copy(bytes));
    if (this.open.has(this)) return;
    const cause = "the volume could not keep what changed while it was read";
    throw new FsError("ESTALE", `${cause}; free some of its space, and try again`);
  }

  override *close(): Thread<void> {
    this.open.delete(this);
    this.sectors.clear();
  }
}

/** The image, as its writer sees it. */
export class Readers extends DeviceFilter {
  readonly open = new Set<Reader>();

  constructor(
    inner: Device,
    private readonly layoutOf: () => Layout,
  ) {
    super(inner);
  }

  /** No commit or checkpoint may be under way. */
  add(blocks: BlockSet): Device {
    const reader = new Reader(this.inner, this.layoutOf().blockSize, blocks, this.open);
    this.open.add(reader);
    return reader;
  }

  /** Returns whether there were any. */
  endAll(): boolean {
    const hadAny = this.open.size > 0;
    for (const reader of this.open) reader.sectors.clear();
    this.open.clear();
    return hadAny;
  }

  /**
   * Copies aside what each reader needs of the blocks that are about to be overwritten. It writes
   * through `medium`, which stops at a failure: a write that failed may still land at any time.
   */
  *save(medium: Medium, blocks: number[], freePlaces: () => Places): Thread<void> {
    const { inner } = this;
    const { layout } = medium;
    function* read(first: number, buffers: Buffer[]): Thread<number[]> {
      yield* inner.read(first, buffers);
      return [];
    }
    for (const reader of this.open) {
      const needed = blocks.filter(
        (block) => layout.isData(block) && reader.blocks.has(block) && !reader.saved.has(block),
      );
      try {
        const entries = yield* copyAside(medium, needed, freePlaces(), read);
        for (const { place } of entries) reader.blocks.add(place);
        reader.saved = reader.saved.with(entries);
      } catch (error) {
        if (!errnoOf(error)) throw error;
        yield* reader.close();
      }
    }
  }

  override write(block: number, buffers: Buffer[]): Thread<void> {
    return this.open.size > 0
      ? this.keepAndWrite(block, buffers)
      : this.inner.write(block, buffers);
  }

  /** A reader may need the bytes, and a discard is only a hint. */
  override *discard(position: number, length: number): Thread<boolean> {
    return this.open.size === 0 && (yield* this.inner.discard(position, length));
  }

  private *keepAndWrite(block: number, buffers: Buffer[]): Thread<void> {
    try {
      yield* this.keepFixed(block, buffers.length);
    } catch (error) {
      if (!errnoOf(error)) throw error;
      this.endAll();
    }
    yield* this.inner.write(block, buffers);
  }

  private *keepFixed(first: number, count: number): Thread<void> {
    const layout = this.layoutOf();
    const readers = [...this.open];
    const isWanted = (block: number) =>
      !layout.isData(block) &&
      readers.some(({ sectors }) => !sectors.has((block * layout.blockSize) / SECTOR_SIZE));
    const wanted = Array.from({ length: count }, (_, index) => first + index).filter(isWanted);
    for (const run of runsOf(wanted, (a, b) => b === a + 1)) {
      const old = blockBuffers(run.length, layout.blockSize);
      yield* this.inner.read(run[0]!, old);
      for (const { sectors } of readers)
        eachSector(run[0]!, old, (at, bytes) => sectors.has(at) || sectors.set(at, bytes));
    }
  }
}
