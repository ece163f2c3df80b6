/** The requests about names. An unlinked file lives until the kernel forgets it. */
import { constants } from "node:os";
import type { NewFile } from "../../../core/filesys/filesys.js";
import type { Location, RenameOptions } from "../../../core/filesys/rename.js";
import { reopenByNumber } from "../../../core/inode/reopen.js";
import { DOT } from "../../../format/directory-node.js";
import { isDirectory, PERMISSIONS, SETGID, TYPE } from "../../../format/inode.js";
import { splitStrings } from "../../../host/linux/metadata.js";
import type { Thread } from "../../../threads/thread.js";
import type { Handlers, Reply, Request } from "../channel.js";
import { Listers } from "../listers.js";
import * as wire from "../protocol.js";
import type { UncachedFiles } from "../uncached-files.js";
import { entryIn, type Served } from "./served.js";

const { noReplace, exchange, whiteout } = wire.RENAME_FLAG;
const RENAME_MODES = new Map<number, RenameOptions["mode"]>([
  [0, "replace"],
  [noReplace, "no-replace"],
  [exchange, "exchange"],
]);

export function nameHandlers(served: Served, uncached: UncachedFiles): Handlers {
  const { volume, channel, options, owners, replies } = served;
  const { filesys, inodes, renamer } = volume;
  const listers = new Listers();
  const ownerOf = ({ uid, gid }: Request) => ({
    uid: owners.storedUid(uid),
    gid: owners.storedGid(gid),
  });

  function create(request: Request, name: Buffer | undefined, spec: Omit<NewFile, "uid" | "gid">) {
    const { mode, rdev, target, umask } = spec;
    const { uid, gid } = ownerOf(request);
    const by = mode & SETGID ? owners.maker(request) : undefined;
    const ignoresAcl = !options.acls;
    return filesys.create(request.node, name, {
      mode,
      rdev,
      target,
      umask,
      uid,
      gid,
      by,
      ignoresAcl,
    });
  }

  /** The kernel's copy of a directory's listing has a `..` in it. */
  function* forgetListing({ parent, name }: Location): Thread<void> {
    const inode = yield* filesys.lookup(parent, name);
    if (inode && isDirectory(inode)) yield* channel.invalidatePages(inode.number);
    if (inode) inodes.release(inode.number);
  }

  function* rename(request: Request, at: number, newParent: number, flags: number): Thread<Reply> {
    const [oldName, newName] = splitStrings(request.body.subarray(at));
    const [from, to] = [
      { parent: request.node, name: oldName! },
      { parent: newParent, name: newName! },
    ];
    const mode = RENAME_MODES.get(flags & ~whiteout);
    if (!mode) return constants.errno.EINVAL;
    request.path = oldName;
    yield* renamer.rename(from, to, {
      mode,
      whiteout: flags & whiteout ? ownerOf(request) : undefined,
    });
    if (from.parent !== to.parent) yield* forgetListing(to);
    if (from.parent !== to.parent && mode === "exchange") yield* forgetListing(from);
    return undefined;
  }

  function* list(request: Request, plus: boolean): Thread<Reply> {
    const { position, size } = wire.ListIn.read(request.body, 0);
    const attributes = plus && (listers.noteListing(request.pid) ? "all" : "cached");
    const into = channel.borrow(request, size);
    return yield* replies.listing(request.node, position, into, attributes);
  }

  return {
    *lookup(request) {
      const name = entryIn(request);
      // The kernel asks for "." only to find the inode behind a file handle.
      const inode =
        name.length === 1 && name.equals(DOT)
          ? yield* reopenByNumber(volume, request.node)
          : yield* filesys.lookup(request.node, name);
      if (inode && !isDirectory(inode)) listers.noteLookupOfFile(request.pid);
      return inode ? replies.entry(inode) : replies.absent;
    },
    *forget({ node, body }) {
      inodes.release(node, wire.ForgetIn.read(body, 0).count);
      return "silent" as const;
    },
    *batchForget({ body }) {
      for (let at = wire.BatchForgetIn.size; at < body.length; at += wire.ForgetOne.size) {
        const { node, count } = wire.ForgetOne.read(body, at);
        inodes.release(node, count);
      }
      return "silent" as const;
    },
    *mknod(request) {
      const name = entryIn(request, wire.MknodIn.size);
      const inode = yield* create(request, name, wire.MknodIn.read(request.body, 0));
      uncached.noteCreation(inode.number);
      return replies.entry(inode);
    },
    *mkdir(request) {
      const { mode, umask } = wire.MkdirIn.read(request.body, 0);
      const spec = { mode: TYPE.directory | (mode & PERMISSIONS), umask };
      return replies.entry(yield* create(request, entryIn(request, wire.MkdirIn.size), spec));
    },
    *symlink(request) {
      const [name, target] = splitStrings(request.body);
      request.path = name;
      return replies.entry(yield* create(request, name, { mode: TYPE.symlink | 0o777, target }));
    },
    *tmpfile(request) {
      const inode = yield* create(request, undefined, wire.CreateIn.read(request.body, 0));
      const opened = wire.OpenOut.encode({
        flags: options.directIo ? wire.OPEN_FLAG.directIo : wire.OPEN_FLAG.keepCache,
      });
      // The kernel takes one link off.
      return Buffer.concat([replies.entry({ ...inode, links: 1 }), opened]);
    },
    *link(request) {
      const { node } = wire.LinkIn.read(request.body, 0);
      return replies.entry(
        yield* filesys.link(node, request.node, entryIn(request, wire.LinkIn.size)),
      );
    },
    unlink: (request) => filesys.remove(request.node, entryIn(request), "file"),
    rmdir: (request) => filesys.remove(request.node, entryIn(request), "directory"),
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
