/**
 * The requests about one file.
 *
 * CREATE, FLUSH and the lock calls have no handler, and OPEN has one only where an option needs it.
 * After one ENOSYS the kernel does those itself, and never asks again.
 */
import { constants as fs } from "node:fs";
import { constants } from "node:os";
import type { Changes } from "../../../core/file.js";
import { BufferSink } from "../../../core/inode/data.js";
import { checkUnprotected } from "../../../core/inode/table.js";
import type { ValueOf } from "../../../encoding/struct.js";
import { compareTimes } from "../../../encoding/time.js";
import { type Inode, SETGID, SETUID, TYPE, typeOf } from "../../../format/inode.js";
import { READ_ONLY_FEATURE } from "../../../format/superblock.js";
import type { Thread } from "../../../threads/thread.js";
import type { Handlers, Reply, Request } from "../channel.js";
import * as wire from "../protocol.js";
import type { UncachedFiles } from "../uncached-files.js";
import type { Served } from "./served.js";
import type { PageWriter } from "./write-back.js";

const { ENOTSUP, ENXIO } = constants.errno;
const { SET } = wire;
const ANY_FIELD = Object.values(SET).reduce((all, flag) => all | flag);
const GIVEN_FIELDS = SET.mode | SET.uid | SET.gid | SET.size;

const PRIVILEGES = SETUID | SETGID;

type Setattr = ValueOf<typeof wire.SetattrIn>;

/** Who takes setuid and setgid away with this request, if anyone does. */
function dropperOf(request: Request, valid: number, inode: Inode, { owners, options }: Served) {
  if (!(inode.mode & PRIVILEGES)) return undefined;
  if (valid & (SET.killPrivileges | SET.uid | SET.gid)) return owners.unprivileged(request);
  if (valid & SET.size && options.umask !== undefined) return owners.writer(request);
  // With nothing to set, it is chown(-1, -1), which the kernel lets anyone send. Or it comes before
  // a write or a fallocate, and those drop privileges themselves.
  const isEmpty = !(valid & ANY_FIELD & ~SET.ctime);
  const isOwners = isEmpty && owners.actsAsOwner(owners.caller(request), inode);
  return isOwners ? owners.unprivileged(request) : undefined;
}

/** Under writeback_cache the time of a write comes as a chosen one does, but never goes back. */
function isTimeOfWrite(given: Setattr, inode: Inode): boolean {
  const mtime = { sec: given.mtime, nsec: given.mtimeNsec };
  const sinceStored = compareTimes(mtime, inode.mtime);
  const sinceChange = compareTimes(mtime, { sec: given.ctime, nsec: given.ctimeNsec });
  return sinceStored === 0 || sinceChange === 0 || (sinceStored > 0 && sinceChange < 0);
}

function changesIn(request: Request, given: Setattr, inode: Inode, served: Served): Changes {
  const { volume, owners, options } = served;
  const { valid } = given;
  const now = volume.disk.environment.now();
  const ifSet = <T>(flag: number, value: T) => (valid & flag ? value : undefined);
  const hasOwnTimes =
    (valid & SET.atime && !(valid & SET.atimeNow)) ||
    (valid & SET.mtime &&
      !(valid & SET.mtimeNow) &&
      !(options.writebackCache && isTimeOfWrite(given, inode)));
  return {
    mode: ifSet(SET.mode, given.mode),
    uid: ifSet(SET.uid, owners.storedUid(given.uid)),
    gid: ifSet(SET.gid, owners.storedGid(given.gid)),
    size: ifSet(SET.size, given.size),
    atime:
      ifSet(SET.atimeNow, now) ?? ifSet(SET.atime, { sec: given.atime, nsec: given.atimeNsec }),
    mtime:
      ifSet(SET.mtimeNow, now) ?? ifSet(SET.mtime, { sec: given.mtime, nsec: given.mtimeNsec }),
    ctime: ifSet(SET.ctime, { sec: given.ctime, nsec: given.ctimeNsec }) ?? now,
    by: dropperOf(request, valid, inode, served),
    isTouch: !(valid & GIVEN_FIELDS) && !hasOwnTimes,
  };
}

/** For the options that need to hear of opens, and for volumes with files that chattr protects. */
function openHandlers({ volume, options }: Served): Handlers {
  const { directIo, writebackCache, allowRoot, accessTimes } = options;
  const hasProtected = volume.disk.superblock.readOnlyFeatures & READ_ONLY_FEATURE.attributes;
  const rereads = accessTimes === "always";
  const cached = rereads ? 0 : wire.OPEN_FLAG.keepCache;
  const opened = wire.OpenOut.encode({ flags: directIo ? wire.OPEN_FLAG.directIo : cached });
  const handlers: Handlers = { *release() {}, *releasedir() {} };
  if (directIo || writebackCache || allowRoot || rereads || hasProtected) {
    handlers.open = function* ({ node, body }) {
      const { flags } = wire.OpenIn.read(body, 0);
      if (flags & (fs.O_WRONLY | fs.O_RDWR))
        checkUnprotected(yield* volume.inodes.load(node), (flags & fs.O_APPEND) !== 0);
      return opened;
    };
  }
  if (directIo || allowRoot || rereads) {
    handlers.opendir = function* () {
      return wire.OpenOut.encode({ flags: 0 });
    };
  }
  return handlers;
}

export function fileHandlers(served: Served, pages: PageWriter, uncached: UncachedFiles): Handlers {
  const { volume, channel, options, owners, replies } = served;
  const { files, inodes } = volume;

  /**
   * The kernel asks where the holes are without first sending what it holds for them: stores
   * through a mapping, or writes under writeback_cache. So we fetch that before we name a hole.
   */
  function* seek(
    node: number,
    offset: number,
    wanted: "data" | "hole",
  ): Thread<number | undefined> {
    for (let found = yield* files.seek(node, offset, wanted); ; ) {
      const from = wanted === "data" ? offset : (found ?? offset);
      const to = wanted === "data" ? found : yield* files.seek(node, from, "data");
      const isPastAll =
        to === undefined && !options.writebackCache && from >= (yield* inodes.load(node)).size;
      if (from === to || from < 0 || isPastAll || options.readOnly) return found;
      yield* channel.invalidatePages(node, from, to === undefined ? 0 : to - from);
      const before = found;
      found = yield* files.seek(node, offset, wanted);
      if (wanted === "data" || found === before) return found;
    }
  }

  return {
    ...openHandlers(served),
    *getattr({ node }) {
      return replies.attr(yield* inodes.load(node));
    },
    *statx({ node }) {
      return replies.statx(yield* inodes.load(node));
    },
    *setattr(request) {
      const { node } = request;
      const given = wire.SetattrIn.read(request.body, 0);
      const inode = yield* inodes.load(node);
      // Stores through a mapping that reached us later would move the time that is being set. The
      // kernel sends none during a truncation, and under writeback_cache it has sent them.
      const setsTime = (given.valid & (SET.mtime | SET.mtimeNow | SET.size)) === SET.mtime;
      const mayHaveStores = typeOf(inode) === TYPE.file && inode.size > 0 && !uncached.has(node);
      if (setsTime && !options.writebackCache && mayHaveStores)
        yield* channel.invalidatePages(node);
      return replies.attr(yield* files.change(node, changesIn(request, given, inode, served)));
    },
    *readlink({ node }) {
      const target = yield* files.readLink(node);
      files.noteAccess(yield* inodes.load(node));
      return target;
    },
    read(request) {
      const { offset, size } = wire.TransferIn.read(request.body, 0);
      uncached.noteRead(request.node);
      let earlier: BufferSink | undefined;
      return files.readInPlace(request.node, offset, size, (pieces, isLast) => {
        if (isLast) {
          if (earlier) pieces.unshift(earlier.target.subarray(0, earlier.length));
          channel.replyNow(request, pieces);
        } else {
          earlier ??= new BufferSink(channel.borrow(request, size));
          earlier.take(pieces);
        }
      });
    },
    *write(request) {
      const { node, body } = request;
      const { offset, flags, openFlags } = wire.TransferIn.read(body, 0);
      const source = body.subarray(wire.TransferIn.size);
      uncached.noteWrite(node, offset, source.length);
      if (flags & wire.WRITE_FLAG.fromPageCache)
        return wire.Size.encode({ size: yield* pages.write(node, offset, source) });
      // HANDLE_KILLPRIV_V2 leaves this to us, which saves the kernel a request for each write.
      let by = flags & wire.WRITE_FLAG.killPrivileges ? owners.unprivileged(request) : undefined;
      if (options.umask !== undefined) by ??= owners.writer(request);
      const { count, hasStripped } = yield* files.write(node, offset, source, { by });
      if (hasStripped) channel.invalidateAttributes(node);
      // The kernel follows such a write with an FSYNC only if it went through the page cache.
      if (openFlags & fs.O_DSYNC) yield* volume.sync();
      return wire.Size.encode({ size: count });
    },
    *fallocate(request): Thread<Reply> {
      const { node, body } = request;
      const { offset, length, mode } = wire.FallocateIn.read(body, 0);
      const { keepSize, punchHole, zeroRange } = wire.FALLOCATE_FLAG;
      if (mode & ~(keepSize | punchHole | zeroRange)) return ENOTSUP;
      const inode = yield* inodes.load(node);
      if (inode.mode & PRIVILEGES) {
        const isTouch = !(mode & (punchHole | zeroRange));
        yield* files.change(node, { by: owners.writer(request), isTouch });
        channel.invalidateAttributes(node);
      }
      if (mode & (punchHole | zeroRange)) yield* files.punchHole(node, offset, length);
      if (!(mode & punchHole))
        yield* files.reserve(node, offset, length, { keepSize: (mode & keepSize) !== 0 });
      return undefined;
    },
    *lseek({ node, body }) {
      const { offset, whence } = wire.LseekIn.read(body, 0);
      const found = yield* seek(node, offset, whence === wire.SEEK_DATA ? "data" : "hole");
      return found === undefined ? ENXIO : wire.LseekOut.encode({ offset: found });
    },
  };
}
