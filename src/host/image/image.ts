/** An image that the gate has opened: a volume's own bytes, and the claims that keep them so. */

import { DeviceFilter, SECTOR_SIZE } from "../../device/device.js";
import { errnoOf, FsError, ignoring, reasonOf } from "../../device/errors.js";
import { formatSize } from "../../encoding/sizes.js";
import { withHolder } from "../../format/lease-record.js";
import { findSuperblock, refuseForeign } from "../../format/superblock.js";
import { awaiting, runAlone, type Thread } from "../../threads/thread.js";
import { sleep } from "../../threads/timers.js";
import { fs } from "../fs.js";
import { replaceDescriptor } from "../linux/descriptors.js";
import { openProc } from "../linux/proc.js";
import { system } from "../platform.js";
import {
  type Capacity,
  capacityByContents,
  capacityByTable,
  isBlank,
  occupantAt,
  refuseIfInside,
  startsAfter,
} from "./bounds.js";
import { DirectDevice } from "./direct-device.js";
import { FileDevice } from "./file-device.js";
import { type ImageLock, inUse } from "./image-lock.js";
import { claimDevices, refuseLoopDevices } from "./kernel-users.js";
import { Lease } from "./lease.js";
import { type Store, standsForDisk } from "./store.js";

/** A virus scanner opens a file for a moment after each writer. */
const SCAN_MS = 1000;
const RETRY_MS = 50;
const NO_LIMIT: Capacity = { size: Number.POSITIVE_INFINITY };

export class Image extends DeviceFilter {
  readonly lease: Lease;
  private isWriter = false;
  private isClosed = false;
  private claims: number[] = [];

  constructor(
    /** What was named, which gives the size. */
    private readonly top: FileDevice,
    /** Where transfers go: the same, or the same bytes beneath a loop device. */
    private readonly file: FileDevice,
    readonly store: Store,
    readonly lock: ImageLock,
    onWait?: (message: string) => void,
  ) {
    super(file);
    this.lease = new Lease(file, file instanceof DirectDevice, onWait);
    file.size = top.size;
  }

  get fd(): number {
    return this.top.fd;
  }

  get offset(): number {
    return this.top.offset;
  }

  get isBlockDevice(): boolean {
    return this.top.isBlockDevice;
  }

  /** Whether it is a part of a disk that nothing but our own care keeps from the other parts. */
  get isWindow(): boolean {
    const { layers } = this.store;
    return this.offset > 0 || (layers[0]!.kind === "loop" && layers[1]!.start > 0);
  }

  /** For the gate, once it has the lock. */
  async admit(access: "read" | "write" | "format"): Promise<void> {
    if (this.top !== this.file && access !== "read") await runAlone(this.top.flush());
    if (access === "read") return runAlone(this.lease.acquire(false));
    this.claims = claimDevices(this.store, this.name);
    const size = await runAlone(this.volumeSize());
    await this.refuseLoopDevices(this.offset === 0 && access === "format" ? Infinity : size);
    await runAlone(access === "write" ? this.becomeWriter() : this.watchLease(this.file));
  }

  /** Turns a reader into the writer, under the same descriptors. Only a mount does, on Linux. */
  *makeWritable(): Thread<void> {
    if (this.isWriter) return;
    const { O_RDWR, O_DIRECT } = fs.constants;
    for (const fd of this.descriptors()) {
      const isDirect = !this.lock.handles.some((handle) => handle.fd === fd);
      reopen(fd, O_RDWR | (isDirect ? O_DIRECT : 0), this.name);
    }
    const isAlone = this.lock.tryTake("exclusive");
    if (!isAlone) this.lock.tryTake("shared");
    this.lock.restoreMarks();
    if (!isAlone)
      throw new FsError("EBUSY", `${this.name} is being read by another program; stop it`);
    yield* this.becomeWriter();
  }

  /**
   * The capacity that a new volume may have. One of a `wanted` size may replace any data but a
   * filesystem that starts further on. Otherwise it replaces only what starts at its offset.
   */
  *capacityToFormat(wanted: number | undefined): Thread<Capacity> {
    return yield* this.leastCapacity(function* (disk, offset) {
      yield* refuseIfInside(disk, offset);
      const old = yield* occupantAt(disk, offset);
      const isStrict =
        wanted === undefined && (!!old?.size || (yield* isBlank(disk, offset, offset + 2 ** 20)));
      const own = old?.size || (isStrict ? 0 : SECTOR_SIZE);
      return yield* capacityByContents(disk, offset, { own, wanted: wanted ?? Infinity, isStrict });
    });
  }

  /** Takes the first `size` bytes, which must be available, from whoever had a volume there. */
  async beginFormat(size: number): Promise<void> {
    await this.refuseLoopDevices(size);
    await runAlone(this.refuseOtherMachines(size));
    if (this.file instanceof DirectDevice) await this.file.startWriter();
    await runAlone(this.lease.acquire(true));
    this.lock.cover(size, this.name);
    this.isWriter = true;
  }

  /** Sees to it that a volume of `own` bytes can have `wanted`, and that they are nobody else's. */
  *extend(own: number, wanted: number): Thread<void> {
    // A disk's spare end holds whatever was there before. A file's was put there.
    const isFixed = this.hasFixedSize();
    const capacity = yield* this.leastCapacity((disk, offset) =>
      capacityByContents(disk, offset, { own, wanted, isStrict: !isFixed || offset > 0 }),
    );
    const last = wanted > capacity.size ? "grow the partition first" : "grow the device first";
    this.checkFits(wanted, capacity, capacity.neighbour ? "move that first" : last);
    this.lock.cover(wanted, this.name);
    this.setLength(wanted);
  }

  checkFits(size: number, capacity: Capacity, remedy: string): void {
    const { name } = this;
    if (size > capacity.size) {
      const has = `has only ${formatSize(capacity.size)}`;
      const cause = capacity.neighbour
        ? `${name} ${has} for the volume, and then ${capacity.neighbour}`
        : `the partition in ${name} ${has}`;
      throw new FsError("ENOSPC", `${cause}; ${remedy}`);
    }
    const length = this.top.measure();
    if (size > length && this.hasFixedSize())
      throw new FsError("ENOSPC", `${name} has only ${formatSize(length)}; ${remedy}`);
  }

  /** Refuses if another machine writes to a volume that starts further on, within `size` bytes. */
  *refuseOtherMachines(size: number): Thread<void> {
    const { offset } = this.file;
    for (const start of yield* startsAfter(this.file.from(0), offset, offset + size))
      yield* this.watchLease(this.file.from(start));
  }

  private *watchLease(volume: FileDevice): Thread<void> {
    const lease = new Lease(volume, false);
    yield* lease.acquire(false);
    yield* lease.release();
  }

  refuseLoopDevices(size: number): Promise<void> {
    return refuseLoopDevices(this.store, this.name, { offset: this.offset, size });
  }

  isBlank(from: number, to: number): Thread<boolean> {
    return isBlank(this.file, from, Math.min(to, this.size));
  }

  /** True of a block device, and of a file that stands for one, as nbdfuse's does. */
  hasFixedSize(): boolean {
    if (this.isBlockDevice) return true;
    if (!(this.file instanceof DirectDevice)) return false;
    if (standsForDisk(this.store)) return true;
    try {
      fs.ftruncateSync(this.fd, fs.fstatSync(this.fd).size);
      return false;
    } catch {
      return true;
    }
  }

  /** Makes a file that is all ours `size` bytes of zeros. */
  *erase(size: number): Thread<void> {
    // Growing first shows that the host allows the size, while the old contents are still there.
    this.setLength(size);
    yield* this.lease.moveTo(undefined);
    fs.ftruncateSync(this.fd, 0);
    this.setLength(size);
  }

  /** Renames another file over this one, whose real path is `path`. It may close the image. */
  async replaceWith(other: string, path: string): Promise<void> {
    if (system.canReplaceOpenFile) return fs.renameSync(other, path);
    // Whoever opens the image from now on makes the rename fail, and so loses nothing.
    await runAlone(this.close());
    for (let waited = 0; waited < SCAN_MS; waited += RETRY_MS) {
      try {
        return fs.renameSync(other, path);
      } catch (error) {
        ignoring("EPERM", "EBUSY", "EACCES")(error);
      }
      await sleep(RETRY_MS);
    }
    throw inUse(this.name);
  }

  /** Lets the kernel claim a block device, as it does to mount it. */
  dropClaim(): void {
    if (this.isBlockDevice && this.claims.length > 0) fs.closeSync(this.claims.shift()!);
  }

  override read(block: number, buffers: Buffer[]): Thread<void> {
    const isPlain = this.lease.isFresh && this.lease.recordIn(block, buffers) === undefined;
    return isPlain ? this.file.read(block, buffers) : this.readWithoutRecord(block, buffers);
  }

  override write(block: number, buffers: Buffer[]): Thread<void> {
    if (!this.isWriter) throw new FsError("EROFS");
    return this.lease.write(block, buffers);
  }

  /** What we flushed is safe only if nobody had taken over by the time that it was. */
  override *flush(): Thread<void> {
    yield* this.file.flush();
    if (this.top !== this.file) system.dropCachedPages(this.top.fd);
    yield* this.lease.confirm();
  }

  override *discard(position: number, length: number): Thread<boolean> {
    yield* this.lease.confirm();
    return this.isWriter && (yield* this.file.discard(position, length));
  }

  override *close(): Thread<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    yield* this.lease.release();
    yield* this.file.close();
    // The locks go last, since whoever waits for them goes on to the kernel's claims.
    for (const fd of [...this.claims, ...this.descriptors().reverse()]) fs.closeSync(fd);
  }

  private descriptors(): number[] {
    const all = this.lock.handles.map(({ fd }) => fd).reverse();
    return [...new Set(this.file instanceof DirectDevice ? [...all, this.file.direct] : all)];
  }

  private *volumeSize(): Thread<number> {
    const superblock = yield* findSuperblock(this.file);
    return superblock ? superblock.blockCount * superblock.blockSize : SECTOR_SIZE;
  }

  private *becomeWriter(): Thread<void> {
    const { file, name } = this;
    yield* refuseForeign(file);
    const size = yield* this.volumeSize();
    const capacity = yield* this.leastCapacity();
    // A volume that is cut short is told so when it is opened.
    if (size <= file.size)
      this.checkFits(size, capacity, "the volume reaches past that, so it can only be read");
    this.lock.cover(size, name);
    if (file instanceof DirectDevice) yield* awaiting(file.startWriter());
    yield* this.lease.acquire(true);
    file.size = Math.min(this.top.measure(), capacity.size);
    this.isWriter = true;
  }

  /**
   * The least capacity that any layer leaves us: by its table, or else by `search`. Without a
   * search, a volume at the start of a layer has all of it.
   */
  private *leastCapacity(
    search?: (disk: FileDevice, offset: number) => Thread<Capacity>,
  ): Thread<Capacity> {
    let least = NO_LIMIT;
    for (const { fd, layer } of this.lock.handles) {
      const disk =
        fd === this.file.fd ? this.file.from(0) : new FileDevice(layer.path, fd, 0, undefined);
      const offset = layer.start + this.offset;
      const hasNeighbours = offset > 0 || search !== undefined;
      let capacity = hasNeighbours ? yield* capacityByTable(disk, offset, layer) : undefined;
      if (!capacity && search) capacity = yield* search(disk, offset);
      if (capacity && capacity.size < least.size) least = capacity;
      // The kernel keeps a partition from its neighbours.
      if (layer.kind === "partition") break;
    }
    return least;
  }

  private *readWithoutRecord(block: number, buffers: Buffer[]): Thread<void> {
    yield* this.lease.confirm();
    yield* this.file.read(block, buffers);
    const at = this.lease.recordIn(block, buffers);
    if (at === undefined) return;
    const { length } = buffers[0]!;
    const sector = buffers[Math.floor(at / length)]!.subarray(at % length);
    withHolder(sector.subarray(0, SECTOR_SIZE), undefined).copy(sector);
  }

  /** The device ends after `size` bytes from now on. The file only ever grows for that. */
  setLength(size: number): void {
    try {
      // A neighbour may be making the file longer at this moment, which truncating would undo.
      if (size > this.top.measure()) {
        system.makeSparse(this.fd);
        if (this.offset === 0) fs.ftruncateSync(this.fd, size);
        else fs.writeSync(this.fd, Buffer.alloc(1), 0, 1, this.offset + size - 1);
      }
    } catch (error) {
      const message = `cannot make ${this.name} ${size} bytes long: ${reasonOf(error)}`;
      throw new FsError(errnoOf(error) ?? "EIO", `${message}; choose a smaller size`);
    }
    this.file.size = size;
  }
}

function reopen(fd: number, flags: number, name: string): void {
  try {
    const again = openProc(`self/fd/${fd}`, flags);
    replaceDescriptor(fd, again);
    fs.closeSync(again);
  } catch (error) {
    const cause = `cannot open ${name} for writing: ${reasonOf(error)}`;
    throw new FsError(errnoOf(error) ?? "EIO", `${cause}; check its permissions`);
  }
}
