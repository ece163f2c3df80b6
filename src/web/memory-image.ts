/** An image in memory, to and from Blobs and other devices. Its zeros take no room. */
import { type Device, SECTOR_SIZE, splitBlocks } from "../device/device.js";
import { FsError } from "../device/errors.js";
import { MemoryDevice } from "../device/memory-device.js";
import { runAlone, type Thread } from "../threads/thread.js";

export type ImageSource = Blob | ArrayBuffer | ArrayBufferView;

const CHUNK_BYTES = 1024 * 1024;
/** Each read of a Blob is a trip to another process of the browser. */
const BLOB_READ_BYTES = 16 * CHUNK_BYTES;
const SECTOR_WORDS = SECTOR_SIZE / 4;

/** Where the sectors that hold more than zeros start. */
function dataSectorsIn(chunk: Buffer): number[] {
  const words = new Int32Array(chunk.buffer, chunk.byteOffset, chunk.length >> 2);
  const starts: number[] = [];
  for (let at = 0; at < words.length; at++) {
    if (words[at] === 0) continue;
    const sector = Math.floor(at / SECTOR_WORDS);
    starts.push(sector * SECTOR_SIZE);
    at = (sector + 1) * SECTOR_WORDS - 1;
  }
  return starts;
}

/** `device` takes buffers of any length. A last chunk that is short is filled up with zeros. */
function* readChunk(device: Device, at: number): Thread<Buffer> {
  const chunk = Buffer.alloc(CHUNK_BYTES);
  const present = chunk.subarray(0, device.size - at);
  const unit = [CHUNK_BYTES, SECTOR_SIZE, 1].find((size) => present.length % size === 0)!;
  yield* device.read(at / unit, splitBlocks(present, unit));
  return chunk;
}

export function* holdsData(device: Device): Thread<boolean> {
  for (let at = 0; at < device.size; at += CHUNK_BYTES)
    if (dataSectorsIn(yield* readChunk(device, at)).length > 0) return true;
  return false;
}

export class MemoryImage extends MemoryDevice {
  constructor(size: number) {
    super(size - (size % SECTOR_SIZE));
  }

  static async from(source: ImageSource): Promise<MemoryImage> {
    const isBytes = ArrayBuffer.isView(source) || source instanceof ArrayBuffer;
    if (!isBytes && typeof source?.arrayBuffer !== "function")
      throw new FsError("EINVAL", "an image must be a Blob, an ArrayBuffer or a typed array");
    const blob = isBytes ? new Blob([source as ArrayBuffer]) : source;
    const image = new MemoryImage(blob.size);
    for (let at = 0; at < image.size; at += BLOB_READ_BYTES) {
      const part = blob.slice(at, Math.min(image.size, at + BLOB_READ_BYTES));
      await runAlone(image.store(at, Buffer.from(await part.arrayBuffer())));
    }
    return image;
  }

  /** A browser's devices never wait, so the copy is of one moment. */
  static *copyOf(device: Device): Thread<MemoryImage> {
    const image = new MemoryImage(device.size);
    if (device instanceof MemoryImage) yield* device.writeTo(image);
    else {
      for (let at = 0; at < image.size; at += CHUNK_BYTES)
        yield* image.store(at, yield* readChunk(device, at));
    }
    return image;
  }

  /** `target` holds zeros. The superblock goes last, so a copy that is cut short is no volume. */
  *writeTo(target: Device): Thread<void> {
    for (const [at, bytes] of this.extents().reverse()) {
      if (at === 0) yield* target.flush();
      yield* target.write(at / SECTOR_SIZE, splitBlocks(bytes, SECTOR_SIZE));
    }
    yield* target.flush();
  }

  toBlob(): Blob {
    // A Blob that is made of Blobs shares their memory.
    const zeros = new Blob([new Uint8Array(CHUNK_BYTES)]);
    const parts: (Blob | Buffer)[] = [];
    let end = 0;
    const skipTo = (at: number) => {
      for (; end < at; end += CHUNK_BYTES) parts.push(zeros.slice(0, at - end));
    };
    for (const [at, bytes] of this.extents()) {
      skipTo(at);
      parts.push(bytes);
      end = at + bytes.length;
    }
    skipTo(this.size);
    return new Blob(parts, { type: "application/octet-stream" });
  }

  private extents(): [at: number, bytes: Buffer][] {
    return [...this.pages]
      .sort(([a], [b]) => a - b)
      .map(([index, page]) => {
        const at = index * page.length;
        return [at, page.subarray(0, this.size - at)];
      });
  }

  private *store(at: number, chunk: Buffer): Thread<void> {
    for (const start of dataSectorsIn(chunk).filter((start) => at + start < this.size))
      yield* this.write((at + start) / SECTOR_SIZE, [chunk.subarray(start, start + SECTOR_SIZE)]);
  }
}
