/**
 * Reads the log after a crash. It writes nothing, so it can be interrupted and can serve a
 * read-only mount, and it reads at most the log.
 */
import { blockBuffers, type Device, readBlock, splitBlocks } from "../device/device.js";
import type { Crc32 } from "../encoding/crc32.js";
import { u32 } from "../encoding/struct.js";
import { type Layout, LOG_START } from "../format/layout.js";
import {
  CommitRecord,
  RECORD_MAGIC,
  recordBlocks,
  recordChecksum,
  Tag,
} from "../format/log-record.js";
import type { Thread } from "../threads/thread.js";

/** Where in the log the newest version of a block lies. */
export interface LogCopy extends Tag {
  position: number;
  /** Set once the block holds nothing, so that nobody need bring the copy home. */
  isDead?: boolean;
}

export interface Recovered {
  copies: Map<number, LogCopy>;
  /** Set if a commit that was once durable cannot be read. `copies` then ends before it. */
  damage?: string;
}

const SCAN_BLOCKS = 128;

export class LogReader {
  constructor(
    private readonly device: Device,
    readonly layout: Layout,
    private readonly salt: Buffer,
    readonly crc32: Crc32,
  ) {}

  /** The tags of the transaction at `position`; "none" if it was never committed. */
  *transaction(position: number): Thread<Tag[] | "none" | "damaged"> {
    const { blockSize, logBlocks } = this.layout;
    const first = yield* readBlock(this.device, LOG_START + position, blockSize);
    const record = this.parse(first, position);
    if (typeof record === "string") return record;
    const { tagCount, sealed } = record;
    const ownBlocks = recordBlocks(tagCount, blockSize);
    if (tagCount === 0 || position + ownBlocks + tagCount > logBlocks) return "damaged";

    const bytes = Buffer.concat([first], ownBlocks * blockSize);
    const further = splitBlocks(bytes, blockSize).slice(1);
    if (further.length > 0) yield* this.device.read(LOG_START + position + 1 + tagCount, further);
    const table = bytes.subarray(CommitRecord.size, CommitRecord.size + tagCount * Tag.size);
    if (this.crc32(table) !== record.tagsChecksum) return sealed ? "damaged" : "none";

    const tags = Array.from({ length: tagCount }, (_, index) => Tag.read(table, index * Tag.size));
    if (!tags.every((tag) => this.layout.isJournaled(tag.block))) return "damaged";
    if (sealed) return tags;
    const torn = yield* this.find(position + 1, position + 1 + tagCount, (data, at) => {
      const { block, checksum } = tags[at - position - 1]!;
      return this.crc32(data, block) !== checksum;
    });
    return torn === undefined ? tags : "none";
  }

  /** Commits are durable in order, so a record after a gap shows that the gap is damage. */
  recordAfter(position: number): Thread<number | undefined> {
    const isRecord = (data: Buffer, at: number) => typeof this.parse(data, at) !== "string";
    return this.find(position + 1, this.layout.logBlocks, isRecord);
  }

  /**
   * A record lies within one sector, so it is never torn. Stale bytes fail both the salt and the
   * checksum; what fails only one was a record.
   */
  private parse(data: Buffer, position: number): CommitRecord | "none" | "damaged" {
    const { magic, salt } = CommitRecord.offsets;
    const isAlike =
      u32.read(data, magic) === RECORD_MAGIC || u32.read(data, salt) === u32.read(this.salt, 0);
    if (!isAlike) return "none";
    const record = CommitRecord.read(data, 0);
    const hasSalt = record.salt.equals(this.salt);
    const hasChecksum = record.checksum === recordChecksum({ ...record, salt: this.salt });
    if (!hasSalt && !hasChecksum) return "none";
    return hasSalt && hasChecksum && record.position === position ? record : "damaged";
  }

  private *find(from: number, to: number, test: (data: Buffer, position: number) => boolean) {
    const buffers = blockBuffers(Math.min(SCAN_BLOCKS, to - from), this.layout.blockSize);
    for (let position = from; position < to; position += SCAN_BLOCKS) {
      const run = buffers.slice(0, to - position);
      yield* this.device.read(LOG_START + position, run);
      const found = run.findIndex((data, index) => test(data, position + index));
      if (found >= 0) return position + found;
    }
    return undefined;
  }
}

export function* recover(log: LogReader): Thread<Recovered> {
  const { layout } = log;
  const copies = new Map<number, LogCopy>();
  for (let position = 0; position < layout.logBlocks; ) {
    const tags = yield* log.transaction(position);
    if (typeof tags === "string") {
      if (tags === "none" && (yield* log.recordAfter(position)) === undefined) break;
      return { copies, damage: `the commit record in block ${LOG_START + position} is damaged` };
    }
    for (const [index, tag] of tags.entries()) {
      copies.set(tag.block, { ...tag, position: position + 1 + index });
    }
    position += tags.length + recordBlocks(tags.length, layout.blockSize);
  }
  return { copies };
}
