/**
 * Puts a repair into the image all at once. Its blocks are first stored as a plan, where they harm
 * nothing: in the empty log, and if need be in free blocks. One write of the superblock then makes
 * the plan binding, and whoever finds it there carries it out, as often as it takes.
 */
import { deflateSync, inflateSync } from "fflate/browser";
import { type Device, readBlock, SECTOR_SIZE } from "../../device/device.js";
import { crc32 } from "../../encoding/crc32.js";
import { u32 } from "../../encoding/struct.js";
import { LOG_START } from "../../format/layout.js";
import {
  INCOMPATIBLE_FEATURE,
  layoutOf,
  type Superblock,
  writeSuperblock,
} from "../../format/superblock.js";
import type { Thread } from "../../threads/thread.js";

export interface Plan {
  /** What the repair has to say, so that a second run says the same. */
  report: string;
  blocks: Map<number, Buffer>;
}

function word(value: number): Buffer {
  const bytes = Buffer.alloc(u32.size);
  u32.write(bytes, 0, value);
  return bytes;
}

/** What a repair has changed on its copy, apart from the log and the superblocks. */
export function* changedBlocks(
  copy: Device,
  sectors: number[],
  superblock: Superblock,
): Thread<Plan["blocks"]> {
  const layout = layoutOf(superblock);
  const blocks: Plan["blocks"] = new Map();
  for (const sector of sectors) {
    const block = Math.floor((sector * SECTOR_SIZE) / layout.blockSize);
    if (blocks.has(block) || /^(log|superblock)$/.test(layout.fixedRole(block) ?? "")) continue;
    blocks.set(block, yield* readBlock(copy, block, layout.blockSize));
  }
  return blocks;
}

/**
 * Each block of a stored plan starts with the number of the next. Undefined if there is no room.
 */
export function* storePlan(
  device: Device,
  superblock: Superblock,
  plan: Plan,
  isSpare: (block: number) => boolean,
): Thread<Superblock | undefined> {
  const layout = layoutOf(superblock);
  const report = Buffer.from(plan.report);
  const bytes = Buffer.from(
    deflateSync(
      Buffer.concat([
        word(report.length),
        report,
        ...[...plan.blocks].flatMap(([block, data]) => [word(block), data]),
      ]),
    ),
  );
  const room = layout.blockSize - u32.size;
  const places: number[] = [];
  for (let block = LOG_START; places.length * room < bytes.length; block++) {
    if (block === layout.blockCount) return undefined;
    if (
      layout.fixedRole(block) === "log" ||
      (layout.isData(block) && isSpare(block) && !plan.blocks.has(block))
    )
      places.push(block);
  }
  for (const [index, block] of places.entries()) {
    const piece = bytes.subarray(index * room, (index + 1) * room);
    yield* device.write(block, [
      Buffer.concat([word(places[index + 1] ?? 0), piece], layout.blockSize),
    ]);
  }
  yield* device.flush();
  const binding = {
    ...superblock,
    incompatibleFeatures: superblock.incompatibleFeatures | INCOMPATIBLE_FEATURE.repairing,
    repair: { ...superblock.repair, planBytes: bytes.length, planChecksum: crc32(bytes) },
  };
  yield* writeSuperblock(device, binding);
  return binding;
}

/** The plan that the superblock speaks of, if it does and the plan is whole. */
export function* loadPlan(device: Device, superblock: Superblock): Thread<Plan | undefined> {
  const layout = layoutOf(superblock);
  const { planBytes, planChecksum } = superblock.repair;
  const pieces: Buffer[] = [];
  const seen = new Set<number>();
  for (let block = LOG_START; pieces.length * (layout.blockSize - u32.size) < planBytes; ) {
    if (block >= layout.blockCount || seen.has(block)) return undefined;
    const data = yield* readBlock(device, block, layout.blockSize);
    seen.add(block);
    pieces.push(data.subarray(u32.size));
    block = u32.read(data, 0);
  }
  const stored = Buffer.concat(pieces, planBytes);
  if (planBytes === 0 || crc32(stored) !== planChecksum) return undefined;
  const bytes = Buffer.from(inflateSync(stored));
  let at = u32.size + u32.read(bytes, 0);
  const plan: Plan = { report: bytes.toString("utf8", u32.size, at), blocks: new Map() };
  for (; at + u32.size + layout.blockSize <= bytes.length; at += u32.size + layout.blockSize) {
    if (u32.read(bytes, at) >= layout.blockCount) return undefined;
    plan.blocks.set(
      u32.read(bytes, at),
      bytes.subarray(at + u32.size, at + u32.size + layout.blockSize),
    );
  }
  return plan;
}

export function* carryOut(
  device: Device,
  superblock: Superblock,
  { blocks }: Plan,
  logSalt: Buffer,
): Thread<void> {
  // The run that was killed may have left the plan only in the host's memory.
  yield* device.flush();
  for (const [block, data] of blocks) yield* device.write(block, [data]);
  yield* device.flush();
  yield* writeSuperblock(device, {
    ...superblock,
    logSalt,
    incompatibleFeatures: superblock.incompatibleFeatures & ~INCOMPATIBLE_FEATURE.repairing,
    repair: { doubts: 0, planBytes: 0, planChecksum: 0 },
  });
}
