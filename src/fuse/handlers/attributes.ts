/** The requests about extended attributes, and the ioctls of chattr and fstrim. */
import { constants } from "node:os";
import { trim } from "../../api/space.js";
import { isSupportedXattr, XATTR_FLAG } from "../../core/inode/xattrs.js";
import { isAclName } from "../../format/acl.js";
import { ATTRIBUTE } from "../../format/inode.js";
import { u32 } from "../../format/struct.js";
import { cString } from "../../os/libc.js";
import type { Thread } from "../../threads/thread.js";
import type { Handlers, Reply, Request } from "../channel.js";
import { questionIn } from "../control.js";
import * as wire from "../protocol.js";
import { nameIn, type Served } from "./served.js";

const { ENODATA, ENOTSUP, ENOTTY, EPERM, ERANGE } = constants.errno;
/** The type and number of each command. The rest of it is the size of a word, which varies. */
const IOCTL = {
  getFlags: 0x6601,
  setFlags: 0x6602,
  getXflags: 0x581f,
  setXflags: 0x5820,
  trim: 0x5879,
};
const ALL_ATTRIBUTES = Object.values(ATTRIBUTE).reduce((all, bit) => all | bit);
/** The same attributes as XFS's ioctls number them. */
const XFLAGS = [
  [ATTRIBUTE.immutable, 0x8],
  [ATTRIBUTE.appendOnly, 0x10],
  [ATTRIBUTE.noAccessTime, 0x40],
  [ATTRIBUTE.noDump, 0x80],
] as const;

/** A caller with no buffer wants only the size. */
function sized({ body }: Request, value: Buffer): Reply {
  const { size } = wire.Size.read(body, 0);
  if (size === 0) return wire.Size.encode({ size: value.length });
  return value.length > size ? ERANGE : value;
}

export function xattrHandlers(
  { volume, channel, options, controller }: Served,
  hasLongHeader: boolean,
): Handlers {
  const { xattrs } = volume;
  const isOffered = (name: Buffer) => isSupportedXattr(name) && (options.acls || !isAclName(name));

  /** The attributes may have moved into blocks or out of them, which the kernel cannot know. */
  function* set(node: number, name: Buffer, value: Buffer | undefined, flags = 0): Thread<Reply> {
    if (!isOffered(name)) return ENOTSUP;
    yield* xattrs.set(node, name, value, flags);
    channel.invalidateAttributes(node);
    return undefined;
  }

  return {
    *getxattr(request) {
      const name = nameIn(request, wire.Size.size);
      const question = questionIn(request.node, name);
      if (question) {
        request.name = question[0] === "settle" ? "commit" : question[0]!;
        return sized(request, yield* controller.answer(question, request.uid, request.pid));
      }
      if (!isOffered(name)) return ENOTSUP;
      const value = yield* xattrs.get(request.node, name);
      return value ? sized(request, value) : ENODATA;
    },
    *listxattr(request) {
      const names = (yield* xattrs.list(request.node)).map(({ name }) => name).filter(isOffered);
      const visible = names.filter((name) => request.uid === 0 || name.indexOf("trusted.") !== 0);
      return sized(request, Buffer.concat(visible.map(cString)));
    },
    setxattr({ node, body }) {
      const { flags } = wire.SetxattrIn.read(body, 0);
      const more = hasLongHeader ? wire.SetxattrMore.read(body, wire.SetxattrIn.size).flags : 0;
      const nameAt = wire.SetxattrIn.size + (hasLongHeader ? wire.SetxattrMore.size : 0);
      const nameEnd = body.indexOf(0, nameAt);
      const dropSetgid = more & wire.SETXATTR_KILL_SETGID ? XATTR_FLAG.dropSetgid : 0;
      return set(
        node,
        body.subarray(nameAt, nameEnd),
        body.subarray(nameEnd + 1),
        flags | dropSetgid,
      );
    },
    removexattr: (request) => set(request.node, nameIn(request), undefined),
  };
}

/** The kernel has checked who may change a file's attributes. We enforce them. */
export function ioctlHandlers({ volume, channel }: Served): Handlers {
  const done = (out: Buffer = Buffer.alloc(0)) =>
    Buffer.concat([wire.IoctlOut.encode({ result: 0 }), out]);

  function* setAttributes(node: number, attributes: number): Thread<Reply> {
    if (attributes & ~ALL_ATTRIBUTES) return ENOTSUP;
    // What was written before a file became protected must still get in.
    yield* channel.invalidatePages(node);
    yield* volume.files.change(node, { attributes });
    channel.invalidateAttributes(node);
    return done();
  }

  return {
    *ioctl({ node, body, uid }): Thread<Reply> {
      const { command, outSize } = wire.IoctlIn.read(body, 0);
      const given = u32.read(body, wire.IoctlIn.size);
      const { attributes } = yield* volume.inodes.load(node);
      const word = (value: number) => {
        const out = Buffer.alloc(outSize);
        u32.write(out, 0, value);
        return done(out);
      };
      switch (command & 0xffff) {
        case IOCTL.getFlags:
          return word(attributes);
        case IOCTL.getXflags:
          return word(XFLAGS.reduce((all, [bit, xflag]) => all | (attributes & bit && xflag), 0));
        case IOCTL.setFlags:
          return yield* setAttributes(node, given);
        case IOCTL.setXflags:
          if (XFLAGS.reduce((rest, [, xflag]) => rest & ~xflag, given)) return ENOTSUP;
          return yield* setAttributes(
            node,
            XFLAGS.reduce((all, [bit, xflag]) => all | (given & xflag && bit), 0),
          );
        case IOCTL.trim: {
          if (uid !== 0 && uid !== process.getuid!()) return EPERM;
          const range = wire.TrimRange.read(body, wire.IoctlIn.size);
          return done(
            wire.TrimRange.encode({
              ...range,
              length: yield* trim(volume.disk, range.start, range.length),
            }),
          );
        }
        default:
          return ENOTTY;
      }
    },
  };
}
