/**
 * Reads the log of a volume that was not closed, even if the log is damaged. Each tag vouches for
 * its own block, so a commit whose record is hit can often be had whole, and later ones always can.
 */
import { type Device, readBlock } from "../../device/device.js";
import type { Crc32 } from "../../encoding/crc32.js";
import { withBitMended } from "../../format/block-checksum.js";
import { LOG_START } from "../../format/layout.js";
import { CommitRecord, recordBlocks, Tag } from "../../format/log-record.js";
import { INCOMPATIBLE_FEATURE, layoutOf, STATE, type Superblock } from "../../format/superblock.js";
import { type LogCopy, LogReader } from "../../journal/recovery.js";
import type { Thread } from "../../threads/thread.js";
import { DOUBT } from "./findings.js";

export interface Replay {
  copies: Map<number, LogCopy>;
  problems: string[];
  doubts: number;
}

/** The tags that match their blocks, by their index; and whether that is all of them. */
function* salvage(device: Device, { layout, crc32 }: LogReader, position: number, end: number) {
  const { blockSize } = layout;
  const read = (at: number) => readBlock(device, LOG_START + at, blockSize);
  const blocks = [yield* read(position)];
  const { tagCount, tagsChecksum } = CommitRecord.read(blocks[0]!, 0);
  const ownBlocks = recordBlocks(tagCount, blockSize);
  const isPossible = position + tagCount + ownBlocks <= end;
  for (let more = 1; isPossible && more < ownBlocks; more++)
    blocks.push(yield* read(position + tagCount + more));
  const table = Buffer.concat(blocks).subarray(CommitRecord.size);
  const counted = table.subarray(0, tagCount * Tag.size);
  withBitMended(counted, crc32(counted), tagsChecksum)?.copy(table);

  const tags = new Map<number, Tag>();
  for (
    let index = 0;
    (index + 1) * Tag.size <= table.length && position + 1 + index < end;
    index++
  ) {
    const tag = Tag.read(table, index * Tag.size);
    if (!layout.isJournaled(tag.block)) continue;
    if (crc32(yield* read(position + 1 + index), tag.block) === tag.checksum) tags.set(index, tag);
  }
  const isWhole =
    tags.size > 0 &&
    (crc32(table.subarray(0, tags.size * Tag.size)) === tagsChecksum || tags.size === tagCount);
  return { tags, isWhole };
}

export function* readLog(device: Device, superblock: Superblock, crc32: Crc32): Thread<Replay> {
  const layout = layoutOf(superblock);
  const log = new LogReader(device, layout, superblock.logSalt, crc32);
  const replay: Replay = { copies: new Map(), problems: [], doubts: DOUBT.crashed };
  for (
    let position: number | undefined = 0;
    position !== undefined && position < layout.logBlocks;
  ) {
    const at: number = position;
    const found = yield* log.transaction(at);
    let tags: Iterable<[number, Tag]>;
    if (typeof found !== "string") {
      tags = found.entries();
      position += found.length + recordBlocks(found.length, layout.blockSize);
    } else {
      position = yield* log.recordAfter(at);
      if (found === "none" && position === undefined) break;
      const saved = yield* salvage(device, log, at, position ?? layout.logBlocks);
      const outcome = saved.isWhole ? "its blocks are whole" : "what that commit changed is lost";
      replay.problems.push(`the commit record in block ${LOG_START + at} is damaged; ${outcome}`);
      if (!saved.isWhole) replay.doubts |= DOUBT.lostCommit;
      tags = saved.tags;
    }
    for (const [index, tag] of tags)
      replay.copies.set(tag.block, { ...tag, position: at + 1 + index });
  }
  return replay;
}

/**
 * What the superblock says once the log is empty. With `isRepairing`, it keeps the doubts, and the
 * volume shut, until the repair ends.
 */
export function afterReplay(superblock: Superblock, { doubts }: Replay, isRepairing: boolean) {
  return {
    state: STATE.clean,
    ...(isRepairing && {
      incompatibleFeatures: superblock.incompatibleFeatures | INCOMPATIBLE_FEATURE.repairing,
      repair: { doubts, planBytes: 0, planChecksum: 0 },
    }),
  };
}
