/**
 * An image file or a block device, held under its lock.
 *
 * A trip through the thread pool costs ten times a call that the host answers from memory. So short
 * writes, which the host buffers, and reads that it has cached are made in place. Whatever must
 * wait for the disk, and long transfers that nobody waits for, go to the pool.
 */
import fs from "node:fs";
import { promisify } from "node:util";
import { readIfCached, sizeBySeeking, startWriteback } from "../os/descriptors.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { type Mark, setMark } from "../os/locks.js";
import type { Device } from "./device.js";
import { lockImage, WINDOWS_EXCLUSIVE } from "./image-lock.js";

const SHORT_TRANSFER = 64 * 1024;
/** After this many bytes the host is asked to start on them, so that a flush has less to do. */
const WRITEBACK_BYTES = 4 * 1024 * 1024;

const readv = promisify(fs.readv);
const writev = promisify(fs.writev);
const fdatasync = promisify(fs.fdatasync);

export interface FileOptions {
  readOnly?: boolean;
  create?: boolean;
  /**
   * Makes every transfer in place and in order. Volumes then behave the same on every run, which
   * reproducible images need.
   */
  inOrder?: boolean;
}

function openFile(path: string, { readOnly, create }: FileOptions): number {
  const { O_RDONLY, O_RDWR, O_CREAT } = fs.constants;
  const access = readOnly ? O_RDONLY : O_RDWR | WINDOWS_EXCLUSIVE | (create ? O_CREAT : 0);
  const stats = fs.existsSync(path) ? fs.statSync(path) : undefined;
  if (stats && !stats.isFile() && !stats.isBlockDevice()) {
    const kind = stats.isDirectory() ? "a directory" : "a special file";
    throw new FsError("EINVAL", `${path} is ${kind}; name an image file or a block device`);
  }
  try {
    return fs.openSync(path, access, 0o666);
  } catch (error) {
    const code = errnoOf(error) ?? "EIO";
    let remedy = readOnly ? "check its permissions" : "check its permissions, or open it read-only";
    if (create) remedy = "check that its directory exists and that you may write there";
    else if (code === "ENOENT") remedy = "check the path, or create it with `pintosfs mkfs`";
    throw new FsError(code, `cannot open ${path}: ${reasonOf(error)}; ${remedy}`);
  }
}

/**
 * Opening a block device with O_EXCL fails if the kernel has it mounted, and keeps it from that.
 */
function claimBlockDevice(path: string): number {
  try {
    return fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_EXCL);
  } catch (error) {
    if (errnoOf(error) !== "EBUSY") throw error;
    throw new FsError("EBUSY", `${path} is in use by the system; unmount it first`);
  }
}

/** What is left of a transfer after its first `count` bytes. */
function after(buffers: Buffer[], count: number): Buffer[] {
  let index = 0;
  let left = count;
  while (index < buffers.length && left >= buffers[index]!.length) left -= buffers[index++]!.length;
  const rest = buffers.slice(index);
  if (left > 0) rest[0] = rest[0]!.subarray(left);
  return rest;
}

export class FileDevice implements Device {
  readonly isBlockDevice: boolean;
  size: number;
  private claim: number | undefined;
  private unstartedBytes = 0;
  private writeback: Promise<void> | undefined;

  private constructor(
    readonly name: string,
    readonly fd: number,
    private readonly inOrder: boolean,
  ) {
    const stats = fs.fstatSync(fd);
    this.isBlockDevice = stats.isBlockDevice();
    this.size = this.isBlockDevice ? sizeBySeeking(fd) : stats.size;
  }

  static async open(path: string, options: FileOptions = {}): Promise<FileDevice> {
    const fd = openFile(path, options);
    try {
      await lockImage(fd, path, options.readOnly ? "shared" : "exclusive");
      const device = new FileDevice(path, fd, options.inOrder ?? false);
      if (device.isBlockDevice && !options.readOnly) device.claim = claimBlockDevice(path);
      return device;
    } catch (error) {
      fs.closeSync(fd);
      throw error;
    }
  }

  /** Tells those who find the image locked whether to wait. */
  mark(mark: Mark): void {
    setMark(this.fd, mark);
  }

  /** True of a block device, and of a file that stands for one, as nbdfuse's does. */
  hasFixedSize(): boolean {
    if (this.isBlockDevice) return true;
    try {
      fs.ftruncateSync(this.fd, this.size);
      return false;
    } catch {
      return true;
    }
  }

  /** Changes the length of an image file. */
  resize(size: number): void {
    try {
      fs.ftruncateSync(this.fd, size);
    } catch (error) {
      const message = `cannot make ${this.name} ${size} bytes long: ${reasonOf(error)}`;
      throw new FsError(errnoOf(error) ?? "EIO", `${message}; choose a smaller size`);
    }
    this.size = size;
  }

  async read(block: number, buffers: Buffer[]): Promise<void> {
    if (this.isShort(buffers) && this.readNow(block, buffers)) return;
    let position = block * buffers[0]!.length;
    for (let rest = buffers; rest.length > 0; ) {
      const count = this.inOrder
        ? fs.readvSync(this.fd, rest, position)
        : (await readv(this.fd, rest, position)).bytesRead;
      if (count === 0) throw new FsError("EIO", `${this.name} ends before block ${block}`);
      position += count;
      rest = after(rest, count);
    }
  }

  readNow(block: number, buffers: Buffer[]): boolean {
    return !this.inOrder && readIfCached(this.fd, buffers, block * buffers[0]!.length);
  }

  async write(block: number, buffers: Buffer[]): Promise<void> {
    let position = block * buffers[0]!.length;
    const inPlace = this.inOrder || this.isShort(buffers);
    for (let rest = buffers; rest.length > 0; ) {
      const count = inPlace
        ? fs.writevSync(this.fd, rest, position)
        : (await writev(this.fd, rest, position)).bytesWritten;
      if (count === 0) throw new FsError("EIO", `${this.name} takes no more bytes`);
      position += count;
      if (!inPlace) this.unstartedBytes += count;
      rest = after(rest, count);
    }
    if (this.unstartedBytes >= WRITEBACK_BYTES && !this.writeback && !this.inOrder) {
      this.unstartedBytes = 0;
      this.writeback = startWriteback(this.fd).then(() => {
        this.writeback = undefined;
      });
    }
  }

  async flush(): Promise<void> {
    this.unstartedBytes = 0;
    if (this.inOrder) fs.fdatasyncSync(this.fd);
    else await fdatasync(this.fd);
  }

  async close(): Promise<void> {
    await this.writeback;
    if (this.claim !== undefined) fs.closeSync(this.claim);
    fs.closeSync(this.fd);
  }

  private isShort(buffers: Buffer[]): boolean {
    return buffers.length * buffers[0]!.length <= SHORT_TRANSFER;
  }
}
