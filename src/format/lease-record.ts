/**
 * The record by which a writer tells other machines that it holds a volume. It lies in the unused
 * part of the backup superblock's sector. Its last word is chosen so that the record adds nothing
 * to a CRC, so that sector's seal is the same with it as without it, and every release accepts it.
 */
import { crc32 } from "../encoding/crc32.js";
import { bytes, struct, time, u32, type ValueOf } from "../encoding/struct.js";

const AT = 384;
const MAGIC = Buffer.from("LEAS");

const Holder = struct({
  /** Random, and new for each writer. */
  token: bytes(16),
  /**
   * It moves with each renewal. 0 says that the writer has let go of a volume that is not clean.
   */
  counter: u32,
  since: time,
  pid: u32,
  host: bytes(64),
});
export type Holder = ValueOf<typeof Holder>;
const LeaseRecord = struct({ magic: bytes(4), holder: Holder, balance: u32 });

/** The CRC without the inversions at its start and its end, which makes it 0 for zeros. */
const bareCrc = (data: Buffer) => ~crc32(data, 0xffffffff) >>> 0;
const recordIn = (block: Buffer) => block.subarray(AT, AT + LeaseRecord.size);

export function holderIn(block: Buffer): Holder | undefined {
  const { magic, holder } = LeaseRecord.read(block, AT);
  return magic.equals(MAGIC) && bareCrc(recordIn(block)) === 0 ? holder : undefined;
}

/** A copy of a block with this holder's record, or with none. */
export function withHolder(block: Buffer, holder: Holder | undefined): Buffer {
  const copy = Buffer.from(block);
  if (holderIn(copy)) recordIn(copy).fill(0);
  if (!holder) return copy;
  LeaseRecord.write(copy, AT, { magic: MAGIC, holder, balance: 0 });
  const { balance } = LeaseRecord.offsets;
  u32.write(copy, AT + balance, bareCrc(recordIn(copy).subarray(0, balance)));
  return copy;
}
