/** Copies blocks from their homes to free places. */
import { blockBuffers, runsOf } from "../device/device.js";
import type { Saved } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";
import { LONGEST_RUN, type Medium, type Places, writeBlocks } from "./chain.js";

/**
 * `read` returns the checksums that the blocks should have. They go along unverified, so a block
 * that was damaged stays known as that.
 */
export function* copyAside(
  { device, layout }: Medium,
  blocks: number[],
  places: Places,
  read: (first: number, buffers: Buffer[]) => Thread<number[]>,
): Thread<Saved[]> {
  const entries: Saved[] = [];
  const sorted = blocks.toSorted((a, b) => a - b);
  const buffers = blockBuffers(Math.min(LONGEST_RUN, blocks.length), layout.blockSize);
  for (const batch of runsOf(sorted, () => true, LONGEST_RUN)) {
    const targets = yield* places.take(batch.length);
    let done = 0;
    for (const run of runsOf(batch, (a, b) => b === a + 1)) {
      const checksums = yield* read(run[0]!, buffers.slice(done, done + run.length));
      for (const [index, block] of run.entries())
        entries.push({ block, place: targets[done++]!, checksum: checksums[index] ?? 0 });
    }
    yield* writeBlocks(device, targets, buffers);
  }
  return entries;
}
