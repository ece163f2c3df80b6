/**
 * The `struct iovec` array for a list of buffers. koffi would take microseconds to convert each
 * entry, so the addresses are written here. Buffers that adjoin in memory share an entry.
 */
import { koffi } from "./libc.js";

/** Linux takes no more entries in one call. */
const IOV_MAX = 1024;
/** How many 32-bit words a pointer or a length takes. The low one comes first. */
const WORDS = process.arch.endsWith("64") ? 2 : 1;

export class IoVector {
  readonly entries = new Uint32Array(IOV_MAX * 2 * WORDS);
  /** V8 never moves the bytes of an ArrayBuffer. */
  private readonly addresses = new WeakMap<ArrayBufferLike, number>();

  /** Returns how many entries it filled. They are good for one synchronous call. */
  fill(buffers: Buffer[]): number {
    const { entries } = this;
    let count = 0;
    let memory: ArrayBufferLike | undefined;
    let end = 0;
    for (let index = 0; index < buffers.length; index++) {
      const { buffer, byteOffset, length } = buffers[index]!;
      if (length === 0) continue;
      if (buffer !== memory || byteOffset !== end) {
        if (count === IOV_MAX) throw new RangeError("too many buffers for one call");
        const address = this.addressOf(buffer) + byteOffset;
        const at = count++ * 2 * WORDS;
        entries[at] = address;
        if (WORDS === 2) entries[at + 1] = address / 2 ** 32;
        entries[at + WORDS] = 0;
      }
      entries[(2 * count - 1) * WORDS]! += length;
      memory = buffer;
      end = byteOffset + length;
    }
    return count;
  }

  private addressOf(memory: ArrayBufferLike): number {
    let address = this.addresses.get(memory);
    if (address === undefined) {
      address = Number(koffi().address(memory));
      if (!Number.isSafeInteger(address)) throw new RangeError("an address is beyond 53 bits");
      this.addresses.set(memory, address);
    }
    return address;
  }
}
