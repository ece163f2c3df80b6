/**
 * What the direct driver does with each request.
 *
 * OPEN, OPENDIR, CREATE, FLUSH and the lock calls have no handler. After one ENOSYS the kernel does
 * those itself, and never asks again. An unlinked file then lives until the kernel forgets it.
 */
import { constants } from "node:os";
import { setImmediate as nextTurn } from "node:timers/promises";
import { after, type Soon } from "../cache/soon.js";
import { Filler } from "../core/contents.js";
import { type Changes, withoutPrivileges } from "../core/files.js";
import type { NewFile } from "../core/names.js";
import type { RenameMode } from "../core/rename.js";
import type { Volume } from "../core/volume.js";
import { isSupportedXattr } from "../core/xattrs.js";
import { NAME_MAX } from "../format/directory-node.js";
import { type Inode, PERMISSIONS, TYPE } from "../format/inode.js";
import type { ValueOf } from "../format/struct.js";
import { FsError, ignoring } from "../os/errors.js";
import { cString } from "../os/libc.js";
import { splitStrings } from "../os/metadata.js";
import type { Channel, Handler, Reply, Request } from "./channel.js";
import { answerControl, isControl } from "./control.js";
import type { MountOptions } from "./options.js";
import * as wire from "./protocol.js";
import { ABSENT, Replies } from "./replies.js";

type Handlers = Partial<Record<keyof typeof wire.OPCODE, Handler>>;

const { ENODATA, ENOSYS, ENOTSUP, ENXIO, ERANGE } = constants.errno;
const CAPABILITIES = Buffer.from("security.capability");
const ANY_FIELD = Object.values(wire.SET).reduce((all, flag) => all | flag);
const RENAME_MODES = new Map<number, RenameMode>([
  [0, "replace"],
  [wire.RENAME_FLAG.noReplace, "no-replace"],
  [wire.RENAME_FLAG.exchange, "exchange"],
]);

/** The name that ends a request, without its NUL. */
const nameIn = ({ body }: Request, at = 0) => body.subarray(at, body.length - 1);

export function nameHandlers(volume: Volume, channel: Channel): Handlers {
  const { names, inodes } = volume;
  const replies = new Replies(volume);
  const entry = (inode: Inode | undefined) => (inode ? replies.entry(inode) : ABSENT);
  const create = (
    { node, uid, gid }: Request,
    name: Buffer,
    { mode, rdev, target }: Omit<NewFile, "uid" | "gid">,
  ) => after(names.create(node, name, { mode, rdev, target, uid, gid }), entry);
  const rename = ({ node, body }: Request, at: number, newParent: number, flags: number) => {
    const [from, to] = splitStrings(body.subarray(at));
    const mode = RENAME_MODES.get(flags);
    if (!mode) throw new FsError("EINVAL");
    return volume.rename({ parent: node, name: from! }, { parent: newParent, name: to! }, mode);
  };
  const list = (request: Request, plus: boolean) => {
    const { offset, size } = wire.TransferIn.read(request.body, 0);
    return replies.listing(request.node, offset, channel.borrow(request, size), plus);
  };
  return {
    lookup: (request) => after(names.lookup(request.node, nameIn(request)), entry),
    forget({ node, body }) {
      inodes.release(node, wire.ForgetIn.read(body, 0).count);
      return "silent";
    },
    batchForget({ body }) {
      for (let at = wire.BatchForgetIn.size; at < body.length; at += wire.ForgetOne.size) {
        const { node, count } = wire.ForgetOne.read(body, at);
        inodes.release(node, count);
      }
      return "silent";
    },
    mknod: (request) =>
      create(request, nameIn(request, wire.MknodIn.size), wire.MknodIn.read(request.body, 0)),
    mkdir(request) {
      const mode = TYPE.directory | (wire.MkdirIn.read(request.body, 0).mode & PERMISSIONS);
      return create(request, nameIn(request, wire.MkdirIn.size), { mode });
    },
    symlink(request) {
      const [name, target] = splitStrings(request.body);
      return create(request, name!, { mode: TYPE.symlink | 0o777, target });
    },
    async link(request) {
      const { node } = wire.LinkIn.read(request.body, 0);
      return replies.entry(await names.link(node, request.node, nameIn(request, wire.LinkIn.size)));
    },
    unlink: (request) => names.remove(request.node, nameIn(request), "file"),
    rmdir: (request) => names.remove(request.node, nameIn(request), "directory"),
    rename: (request) =>
      rename(request, wire.RenameIn.size, wire.RenameIn.read(request.body, 0).newParent, 0),
    rename2(request) {
      const { newParent, flags } = wire.Rename2In.read(request.body, 0);
      return rename(request, wire.Rename2In.size, newParent, flags);
    },
    readdir: (request) => list(request, false),
    readdirplus: (request) => list(request, true),
  };
}

function changesIn(given: ValueOf<typeof wire.SetattrIn>, volume: Volume): Changes {
  const { valid } = given;
  const { SET } = wire;
  const now = volume.store.environment.now();
  const ifSet = <T>(flag: number, value: T) => (valid & flag ? value : undefined);
  return {
    mode: ifSet(SET.mode, given.mode),
    uid: ifSet(SET.uid, given.uid),
    gid: ifSet(SET.gid, given.gid),
    size: ifSet(SET.size, given.size),
    atime:
      ifSet(SET.atimeNow, now) ?? ifSet(SET.atime, { sec: given.atime, nsec: given.atimeNsec }),
    mtime:
      ifSet(SET.mtimeNow, now) ?? ifSet(SET.mtime, { sec: given.mtime, nsec: given.mtimeNsec }),
    ctime: ifSet(SET.ctime, { sec: given.ctime, nsec: given.ctimeNsec }) ?? now,
  };
}

function mayBePrivileged(inode: Inode): boolean {
  return inode.xattrBytes > 0 || withoutPrivileges(inode) !== inode.mode;
}

export function fileHandlers(volume: Volume, channel: Channel, options: MountOptions): Handlers {
  const { files, inodes, names, xattrs } = volume;
  const replies = new Replies(volume);
  const attr = (inode: Inode) => replies.attr(inode);
  const opened = wire.OpenOut.encode({
    flags: options.directIo ? wire.OPEN_FLAG.directIo : wire.OPEN_FLAG.keepCache,
  });

  /** HANDLE_KILLPRIV_V2 leaves this to us, which saves the kernel a request for each write. */
  const dropPrivileges = async (inode: Inode): Promise<void> => {
    const node = inode.number;
    if (inode.xattrBytes > 0)
      await xattrs.set(node, CAPABILITIES, undefined).catch(ignoring("ENODATA"));
    if (withoutPrivileges(inode) === inode.mode) return;
    await files.change(node, { mode: withoutPrivileges(inode) });
    channel.notify(
      wire.NOTIFY_INVALIDATE_INODE,
      wire.InvalidateInode.encode({ node, offset: -1, length: 0 }),
    );
  };

  const write = (node: number, offset: number, source: Buffer, flags: number): Soon<Buffer> => {
    // When the kernel writes pages back it takes a short count for success.
    if (flags & wire.WRITE_FLAG.fromPageCache) {
      const writing = files.writeAll(node, offset, source, options.writebackCache);
      return writing.then(() => wire.Size.encode({ size: source.length }));
    }
    return after(files.write(node, offset, source), ({ count }) =>
      wire.Size.encode({ size: count }),
    );
  };

  return {
    getattr: ({ node }) => after(inodes.load(node), attr),
    statx: ({ node }) => after(inodes.load(node), (inode) => replies.statx(inode)),
    setattr({ node, body }) {
      const given = wire.SetattrIn.read(body, 0);
      const { valid } = given;
      const changes = changesIn(given, volume);
      // With nothing to set, it is chown(-1, -1), or the kernel has found privileges to drop.
      const dropsPrivileges = valid & wire.SET.killPrivileges || !(valid & ANY_FIELD);
      return after(dropsPrivileges ? inodes.load(node) : undefined, (inode) => {
        if (inode) changes.mode ??= withoutPrivileges(inode);
        return after(files.change(node, changes), attr);
      });
    },
    async readlink({ node }) {
      const target = await files.readLink(node);
      await files.noteAccess(await inodes.load(node));
      return target;
    },
    open: () => (options.directIo ? opened : ENOSYS),
    release: () => undefined,
    async tmpfile({ node, uid, gid, body }) {
      const inode = await names.createUnnamed(node, {
        mode: wire.CreateIn.read(body, 0).mode,
        uid,
        gid,
      });
      // The kernel takes one link off.
      return Buffer.concat([replies.entry({ ...inode, links: 1 }), opened]);
    },
    read(request) {
      const { offset, size } = wire.TransferIn.read(request.body, 0);
      let earlier: Filler | undefined;
      return files.readInPlace(request.node, offset, size, (pieces, isLast) => {
        if (isLast) {
          if (earlier) pieces.unshift(earlier.target.subarray(0, earlier.length));
          channel.replyNow(request, pieces);
        } else {
          earlier ??= new Filler(channel.borrow(request, size));
          earlier.take(pieces);
        }
      });
    },
    write({ node, body }) {
      const { offset, flags } = wire.TransferIn.read(body, 0);
      const source = body.subarray(wire.TransferIn.size);
      if (!(flags & wire.WRITE_FLAG.killPrivileges)) return write(node, offset, source, flags);
      const dropping = after(inodes.load(node), (inode) =>
        mayBePrivileged(inode) ? dropPrivileges(inode) : undefined,
      );
      return after(dropping, () => write(node, offset, source, flags));
    },
    async fallocate({ node, body }) {
      const { offset, length, mode } = wire.FallocateIn.read(body, 0);
      const { keepSize, punchHole, zeroRange } = wire.FALLOCATE_FLAG;
      if (mode & ~(keepSize | punchHole | zeroRange)) throw new FsError("ENOTSUP");
      if (mode & (punchHole | zeroRange)) await files.punchHole(node, offset, length);
      if (!(mode & punchHole))
        await files.reserve(node, offset, length, { keepSize: (mode & keepSize) !== 0 });
    },
    async lseek({ node, body }) {
      const { offset, whence } = wire.LseekIn.read(body, 0);
      const found = await files.seek(node, offset, whence === wire.SEEK_DATA ? "data" : "hole");
      return found === undefined ? ENXIO : wire.LseekOut.encode({ offset: found });
    },
  };
}

export function xattrHandlers({ xattrs, store }: Volume): Handlers {
  /** A caller with no buffer wants only the size. */
  const sized = ({ body }: Request, value: Buffer): Reply => {
    const { size } = wire.Size.read(body, 0);
    if (size === 0) return wire.Size.encode({ size: value.length });
    return value.length > size ? ERANGE : value;
  };
  return {
    getxattr(request): Soon<Reply> {
      const name = nameIn(request, wire.Size.size);
      if (isControl(request.node, name)) {
        return answerControl(store, name, request.uid).then((value) => sized(request, value));
      }
      if (!isSupportedXattr(name)) return ENOTSUP;
      return after<Buffer | undefined, Reply>(xattrs.get(request.node, name), (value) =>
        value ? sized(request, value) : ENODATA,
      );
    },
    async listxattr(request) {
      const names = (await xattrs.list(request.node)).map(({ name }) => name);
      const visible = names.filter((name) => request.uid === 0 || name.indexOf("trusted.") !== 0);
      return sized(request, Buffer.concat(visible.map(cString)));
    },
    setxattr({ node, body }) {
      const { flags } = wire.SetxattrIn.read(body, 0);
      const nameEnd = body.indexOf(0, wire.SetxattrIn.size);
      return xattrs.set(
        node,
        body.subarray(wire.SetxattrIn.size, nameEnd),
        body.subarray(nameEnd + 1),
        flags,
      );
    },
    removexattr: (request) => xattrs.set(request.node, nameIn(request), undefined),
  };
}

export function volumeHandlers(volume: Volume): Handlers {
  return {
    interrupt: () => "silent",
    fsync: () => volume.sync(),
    fsyncdir: () => volume.sync(),
    async statfs() {
      // The FORGET of a file that was just deleted may be queued behind this request.
      await nextTurn();
      await nextTurn();
      const usage = await volume.usage();
      return wire.StatfsOut.encode({ ...usage, frsize: usage.bsize, namemax: NAME_MAX });
    },
  };
}
