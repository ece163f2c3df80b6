/**
 * A string of bytes that is stored in pieces of one block, each linked to the piece before it.
 *
 * No piece is ever overwritten. Adding to a chain writes new pieces, so the chain changes at the
 * moment when its new link is stored. Each piece is stored twice, because the loss of one would
 * cost whole snapshots.
 */
import { type Device, readBlock, runsOf } from "../device/device.js";
import type { Crc32 } from "../encoding/crc32.js";
import type { Layout } from "../format/layout.js";
import { type Link, NO_LINK, PieceHeader } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";

export interface Medium {
  device: Device;
  layout: Layout;
  crc32: Crc32;
}

/** Hands out free blocks. */
export interface Places {
  take(count: number): Thread<number[]>;
}

export const LONGEST_RUN = 256;

export const pieceBytes = ({ blockSize }: Layout) => blockSize - PieceHeader.size;

export class Chain {
  static readonly EMPTY = new Chain([], Buffer.alloc(0));

  private constructor(
    /** The oldest first. */
    private readonly links: Link[],
    /** What the newest piece holds. */
    private readonly tail: Buffer,
  ) {}

  /** Undefined if both copies of a piece are damaged. `flawed` gets each block that is. */
  static *read(medium: Medium, head: Link, flawed: number[]) {
    const links: Link[] = [];
    const parts: Buffer[] = [];
    const seen = new Set<number>();
    for (let link = head; link.block !== 0; ) {
      const piece = seen.has(link.block) ? undefined : yield* readPiece(medium, link, flawed);
      if (!piece) return undefined;
      const { previous, length } = PieceHeader.read(piece, 0);
      seen.add(link.block);
      links.push(link);
      parts.push(piece.subarray(PieceHeader.size, PieceHeader.size + length));
      link = previous;
    }
    const chain = new Chain(links.reverse(), parts[0] ?? Buffer.alloc(0));
    return { chain, bytes: Buffer.concat(parts.reverse()) };
  }

  get head(): Link {
    return this.links.at(-1) ?? NO_LINK;
  }

  get blocks(): number[] {
    return this.links.flatMap(({ block, twin }) => [block, twin]);
  }

  /** Writes a longer chain, which shares all but the newest piece of this one. */
  *extended({ device, layout, crc32 }: Medium, more: Buffer, places: Places): Thread<Chain> {
    if (more.length === 0) return this;
    const bytes = Buffer.concat([this.tail, more]);
    const size = pieceBytes(layout);
    const count = Math.ceil(bytes.length / size);
    const blocks = yield* places.take(2 * count);
    const links = this.links.slice(0, -1);
    const pieces = Array.from({ length: count }, (_, index) => {
      const piece = Buffer.alloc(layout.blockSize);
      const length = bytes.copy(piece, PieceHeader.size, index * size);
      PieceHeader.write(piece, 0, { previous: links.at(-1) ?? NO_LINK, length });
      links.push({ block: blocks[index]!, twin: blocks[count + index]!, checksum: crc32(piece) });
      return piece;
    });
    yield* writeBlocks(device, blocks, [...pieces, ...pieces]);
    return new Chain(links, Buffer.from(bytes.subarray((count - 1) * size)));
  }
}

function* readPiece({ device, layout, crc32 }: Medium, link: Link, flawed: number[]) {
  let sound: Buffer | undefined;
  let failure: unknown;
  for (const block of [link.block, link.twin]) {
    let piece: Buffer | undefined;
    try {
      if (layout.isData(block)) piece = yield* readBlock(device, block, layout.blockSize);
    } catch (error) {
      failure = error;
    }
    if (piece && crc32(piece) === link.checksum) sound = piece;
    else flawed.push(block);
  }
  // A device that does not answer is no proof that the piece is lost.
  if (!sound && failure) throw failure;
  return sound;
}

/** Writes each buffer to its block, and consecutive ones in one call. */
export function* writeBlocks(device: Device, blocks: number[], buffers: Buffer[]): Thread<void> {
  let done = 0;
  for (const run of runsOf(blocks, (a, b) => b === a + 1, LONGEST_RUN)) {
    yield* device.write(run[0]!, buffers.slice(done, done + run.length));
    done += run.length;
  }
}
