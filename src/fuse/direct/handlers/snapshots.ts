/**
 * Keeps what the kernel has cached of snapshots true. It takes their files for writable, as the
 * rest of the mount is, and it does not see snapshots come and go.
 */
import { constants as fs } from "node:fs";
import type { SnapshotInfo } from "../../../core/snapshots/snapshots.js";
import type { Volume } from "../../../core/volume.js";
import { FsError } from "../../../device/errors.js";
import { ROOT_INODE } from "../../../format/layout.js";
import { baseOf, isFrozen, SNAPSHOTS_INODE, SNAPSHOTS_NAMES } from "../../../format/snapshots.js";
import type { Thread } from "../../../threads/thread.js";
import type { Channel, Handler, Handlers, Reply, Request } from "../channel.js";
import * as wire from "../protocol.js";
import type { Served } from "./served.js";

/** For a snapshot that has just been made or deleted. No other may come or go meanwhile. */
export function* forgetSnapshot(volume: Volume, channel: Channel, { name, root }: SnapshotInfo) {
  const { snapshots, filesys, inodes } = volume;
  yield* channel.invalidateName(SNAPSHOTS_INODE, name);
  yield* channel.invalidatePages(SNAPSHOTS_INODE);
  // A name that the kernel forgets is lost to programs that work beneath it, so no other goes.
  const hasOthers = snapshots.all.some((other) => other.root !== root);
  for (const entry of hasOthers ? [] : SNAPSHOTS_NAMES.map((text) => Buffer.from(text))) {
    const found = yield* filesys.lookup(ROOT_INODE, entry);
    if (found) inodes.release(found.number);
    if (!found || isFrozen(found.number)) yield* channel.invalidateName(ROOT_INODE, entry);
  }
  for (const number of inodes.open.keys().filter((known) => baseOf(known) === baseOf(root)))
    if (inodes.open.get(number)) yield* channel.invalidatePages(number);
}

/**
 * Refuses to open a snapshot's file for writing. Where we hear of no opens, a program can map such
 * a file and store into the kernel's copy of it. But the kernel asks for its attributes at each
 * open, and those pages are dropped then, so the next reader gets what the snapshot holds.
 */
export function guardingSnapshots({ volume, channel }: Served, handlers: Handlers): Handlers {
  const { open, read, getattr, statx } = handlers as Required<Handlers>;
  if (handlers.open) {
    return {
      ...handlers,
      *open(request) {
        const { flags } = wire.OpenIn.read(request.body, 0);
        if (isFrozen(request.node) && flags & (fs.O_WRONLY | fs.O_RDWR)) throw new FsError("EROFS");
        return yield* open(request) as Thread<Reply>;
      },
    };
  }
  const havePages = new WeakSet<object>();
  function* withoutPages(request: Request, handler: Handler): Thread<Reply> {
    const inode = volume.inodes.open.get(request.node);
    const isOfOpenFile = wire.GetattrIn.read(request.body, 0).flags & wire.GETATTR_OF_OPEN_FILE;
    if (inode && !isOfOpenFile && havePages.delete(inode))
      yield* channel.invalidatePages(request.node);
    return yield* handler(request) as Thread<Reply>;
  }
  const guarded =
    (handler: Handler): Handler =>
    (request) =>
      isFrozen(request.node) ? withoutPages(request, handler) : (handler(request) as Thread<Reply>);
  return {
    ...handlers,
    getattr: guarded(getattr),
    statx: guarded(statx),
    read(request) {
      const inode = isFrozen(request.node) && volume.inodes.open.get(request.node);
      if (inode) havePages.add(inode);
      return read(request) as Thread<Reply>;
    },
  };
}
