/**
 * Pages that the kernel writes back: stores through a mapping, and writes under writeback_cache.
 */
import type { Writer } from "../../../core/file.js";
import { FsError } from "../../../device/errors.js";
import { ATTRIBUTE } from "../../../format/inode.js";
import { Lock } from "../../../threads/synch.js";
import type { Thread } from "../../../threads/thread.js";
import type { Served } from "./served.js";

export function pageWriter({ volume, channel, options, writes }: Served) {
  const { files, inodes } = volume;
  const writer: Writer = {
    isWriteBack: true,
    keepsTimes: options.writebackCache,
    // umask= hides setuid and setgid from the kernel, which then does not take them away.
    by: options.umask === undefined ? undefined : { isIn: () => false },
  };
  const appending = new Lock(volume.scheduler, "appends that are written back");
  /** Pages may come out of order. For each append-only file, what later ones have leapt over. */
  const gaps = new Map<number, { from: number; to: number }[]>();

  /**
   * The kernel does not know that a file is append-only, and sends whole pages. What they add is
   * stored. Where they differ from what the file holds, it stays, and the write fails.
   */
  function* append(node: number, offset: number, source: Buffer): Thread<void> {
    const { size } = yield* inodes.load(node);
    const end = offset + source.length;
    const open = gaps.get(node) ?? [];
    const merged = Buffer.from(source);
    yield* files.read(node, offset, merged);
    for (const { from, to } of open) {
      if (from < end && to > offset) {
        const start = Math.max(from - offset, 0);
        source.copy(merged, start, start, to - offset);
      }
    }
    yield* files.writeAll(node, offset, merged, { ...writer, onlyAdds: true });
    const left = [...open, { from: size, to: offset }]
      .flatMap(({ from, to }) => [
        { from, to: Math.min(to, offset) },
        { from: Math.max(from, end), to },
      ])
      .filter(({ from, to }) => from < to);
    if (left.length > 0) gaps.set(node, left);
    else gaps.delete(node);
    if (!merged.equals(source)) throw new FsError("EPERM");
  }

  function* store(node: number, offset: number, source: Buffer): Thread<void> {
    if (!options.writebackCache || !((yield* inodes.load(node)).attributes & ATTRIBUTE.appendOnly))
      return yield* files.writeAll(node, offset, source, writer);
    yield* appending.acquire();
    try {
      yield* append(node, offset, source);
    } finally {
      appending.release();
    }
  }

  return {
    /** The kernel takes a short count for success here, and does not look at `st_blocks` again. */
    *write(node: number, offset: number, source: Buffer): Thread<number> {
      try {
        yield* writes.track(offset, source.length, store(node, offset, source));
      } catch (error) {
        // It would go on showing what the file has not taken. This is no chore: a write that
        // finds the volume full waits for those, and this waits for such writes.
        const forgetting = channel.invalidatePages(node, offset, source.length);
        volume.run(forgetting, "invalidate").catch(volume.disk.environment.report);
        throw error;
      }
      if (options.writebackCache) channel.invalidateAttributes(node);
      return source.length;
    },
    /** Takes from the kernel all that it holds of a file. No page is then still to come. */
    *settle(node: number): Thread<void> {
      yield* channel.invalidatePages(node);
      gaps.delete(node);
    },
  };
}

export type PageWriter = ReturnType<typeof pageWriter>;
