/**
 * Verifies each version of a block that snapshots hold once, however many of them share it.
 *
 * A block that was set aside but never written fails its checksum by right. Its inode changed when
 * that happened, so only the inodes that are new in the same snapshot need be asked about it.
 */
import { blockBuffers, readBlock, runsOf } from "../../../device/device.js";
import { clearBit, hasBit } from "../../../format/bitmap.js";
import { INODE_MAGIC, InodeFields, isInline } from "../../../format/inode.js";
import { type Pointer, walkPointers } from "../../../format/pointers.js";
import type { Saved } from "../../../format/snapshots.js";
import type { Thread } from "../../../threads/thread.js";
import { SCAN_BLOCKS } from "../evidence.js";
import type { Findings } from "../findings.js";
import type { Holdings } from "./holdings.js";
import { View } from "./view.js";

/** What `block` holds in those of the snapshots from `oldest` to `newest` that use it. */
export interface Version {
  block: number;
  place: number;
  /** Undefined for a block in its home. */
  checksum: number | undefined;
  oldest: number;
  newest: number;
}

function* versionsIn(holdings: Holdings, group: number): Thread<Version[]> {
  const { layout } = holdings.medium;
  const { snapshots } = holdings.catalogue;
  const [base, end] = [layout.groupStart(group), layout.groupEnd(group)];
  const versions: Version[] = [];
  const isOpen = Buffer.alloc(layout.blockSize);
  const since = new Uint32Array(layout.groupSize);
  const close = (block: number, entry: Saved | undefined, newest: number) => {
    const bit = block - base;
    if (hasBit(isOpen, bit) && layout.isJournaled(block) && block !== layout.freeMapBlock(group)) {
      const place = entry?.place ?? block;
      versions.push({ block, place, checksum: entry?.checksum, oldest: since[bit]!, newest });
    }
    clearBit(isOpen, bit);
  };
  for (const [index, bits] of (yield* holdings.mapsOf(group)).entries()) {
    for (let at = 0; bits && at < bits.length; at++) {
      for (let fresh = bits[at]! & ~isOpen[at]!; fresh !== 0; fresh &= fresh - 1)
        since[8 * at + 31 - Math.clz32(fresh & -fresh)] = index;
      isOpen[at]! |= bits[at]!;
    }
    for (const entry of snapshots[index]!.saved.entries(base, end))
      close(entry.block, entry, index);
  }
  for (let block = base; block < end; block++) close(block, undefined, snapshots.length - 1);
  return versions;
}

/** Takes out of `failed` the blocks that an inode has as unwritten. */
function* excuseUnwritten(view: View, live: Findings, number: number, failed: Set<number>) {
  const { layout, shape } = live;
  const entered = new Set<number>();
  function* enter({ block }: Pick<Pointer, "block">): Thread<Buffer | undefined> {
    if (!layout.isData(block) || entered.has(block) || failed.size === 0) return undefined;
    entered.add(block);
    const data = yield* readBlock(view, block, layout.blockSize);
    const [checksum] = yield* view.get(block, 1);
    return view.source.medium.crc32(data, block) === checksum ? data : undefined;
  }
  const data = yield* enter({ block: number });
  if (!data) return;
  yield* walkPointers(shape, InodeFields.read(data, 0), data, enter, ({ block, unwritten }) => {
    if (unwritten) failed.delete(block);
  });
}

/** Returns the versions that fail their checksums, and are not known to be unwritten. */
export function* sweepSnapshots(holdings: Holdings, live: Findings): Thread<Version[]> {
  const { device, layout, crc32 } = holdings.medium;
  const buffers = blockBuffers(SCAN_BLOCKS, layout.blockSize);
  const news = holdings.catalogue.snapshots.map(() => ({
    inodes: [] as number[],
    failed: [] as Version[],
  }));
  const isShared = ({ block, checksum }: Version) =>
    checksum === undefined && !holdings.pending.has(block);
  for (let group = 0, count = holdings.catalogue.groupCount; group < count; group++) {
    const versions = (yield* versionsIn(holdings, group))
      .filter((version) => !(isShared(version) && live.evidence.isSwept(version.block, 1)))
      .sort((a, b) => a.place - b.place);
    for (const run of runsOf(versions, (a, b) => b.place === a.place + 1, SCAN_BLOCKS)) {
      yield* device.read(run[0]!.place, buffers.slice(0, run.length));
      for (const [at, version] of run.entries()) {
        const { block, oldest } = version;
        const checksum = version.checksum ?? (yield* holdings.table.get(block, 1))[0];
        if (crc32(buffers[at]!, block) === checksum) {
          if (isFileWithBlocks(buffers[at]!, block)) news[oldest]!.inodes.push(block);
        } else if (!(isShared(version) && live.keepsAsItIs(block)))
          news[oldest]!.failed.push(version);
      }
    }
  }
  for (const [index, { inodes, failed }] of news.entries()) {
    const blocks = new Set(failed.map(({ block }) => block));
    const view = new View(holdings, index);
    for (const number of inodes) yield* excuseUnwritten(view, live, number, blocks);
    news[index]!.failed = failed.filter(({ block }) => blocks.has(block));
  }
  return news.flatMap(({ failed }) => failed);
}

function isFileWithBlocks(data: Buffer, block: number): boolean {
  if (data.readUInt32LE(InodeFields.offsets.magic) !== INODE_MAGIC) return false;
  const inode = InodeFields.read(data, 0);
  return inode.number === block && inode.blocks > 0 && !isInline(inode);
}
