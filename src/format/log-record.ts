/**
 * A transaction in the log:
 *
 *     commit record and first tags | one block for each tag | further tags
 */
import { crc32 } from "../encoding/crc32.js";
import { bytes, struct, u32, type ValueOf } from "../encoding/struct.js";

export const RECORD_MAGIC = 0x474f4c50;

export const CommitRecord = struct({
  magic: u32,
  /** The superblock's, which changes whenever the log is emptied. */
  salt: bytes(8),
  /** The record's own place in the log. */
  position: u32,
  tagCount: u32,
  /** 1 if the rest of the transaction was durable before this record was written. */
  sealed: u32,
  tagsChecksum: u32,
  checksum: u32,
});
export type CommitRecord = ValueOf<typeof CommitRecord>;

export const Tag = struct({ block: u32, checksum: u32 });
export type Tag = ValueOf<typeof Tag>;

export function recordChecksum(record: CommitRecord): number {
  return crc32(CommitRecord.encode(record).subarray(0, CommitRecord.offsets.checksum));
}

/** How many blocks a record and its tags take. */
export function recordBlocks(tagCount: number, blockSize: number): number {
  return Math.ceil((CommitRecord.size + tagCount * Tag.size) / blockSize);
}
