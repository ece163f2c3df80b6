/** Making a snapshot for a command, whether a mount does it or the command itself. */
import type { Volume } from "../../core/volume.js";
import { ROOT_INODE } from "../../format/layout.js";
import { SNAPSHOTS_INODE, SNAPSHOTS_NAMES } from "../../format/snapshots.js";
import type { KernelCache } from "../../fuse/driver.js";
import type { Thread } from "../../threads/thread.js";

export interface Created {
  /** The name in the root that leads to the snapshots, unless the user's files have taken all. */
  directory?: string;
}

export function* createSnapshot(
  { snapshots, filesys, inodes }: Volume,
  name: Buffer,
  kernel?: KernelCache,
): Thread<Created> {
  const made = yield* snapshots.create(name);
  if (kernel) yield* kernel.forget(made);
  for (const directory of SNAPSHOTS_NAMES) {
    const found = yield* filesys.lookup(ROOT_INODE, Buffer.from(directory));
    if (found) inodes.release(found.number);
    if (found?.number === SNAPSHOTS_INODE) return { directory };
  }
  return {};
}
