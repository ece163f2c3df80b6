/**
 * The ioctls of chattr and fstrim. The kernel passes on, unchecked, any command that it does not
 * know, so only the exact numbers are taken.
 */
import { constants } from "node:os";
import { trim } from "../../../core/space.js";
import { FsError } from "../../../device/errors.js";
import { u32 } from "../../../encoding/struct.js";
import { ATTRIBUTE, type Inode } from "../../../format/inode.js";
import type { Thread } from "../../../threads/thread.js";
import { CAPABILITY, NO_ID } from "../../caller.js";
import type { Handlers, Reply, Request } from "../channel.js";
import * as wire from "../protocol.js";
import type { Served } from "./served.js";
import type { PageWriter } from "./write-back.js";

const { EINVAL, ENOTSUP, ENOTTY, EPERM } = constants.errno;
const [IN, OUT] = /^(ppc|mips)/.test(process.arch) ? [2, 1] : [1, 2];
const numbered = (direction: number, size: number, name: number) =>
  direction * 2 ** 30 + size * 2 ** 16 + name;
const commandsFor = (wordSize: number) => ({
  getFlags: numbered(OUT, wordSize, 0x6601),
  setFlags: numbered(IN, wordSize, 0x6602),
  getXflags: numbered(OUT, wire.Xflags.size, 0x581f),
  setXflags: numbered(IN, wire.Xflags.size, 0x5820),
  trim: numbered(IN | OUT, wire.TrimRange.size, 0x5879),
});
const ALL_ATTRIBUTES = Object.values(ATTRIBUTE).reduce((all, bit) => all | bit);
const PROTECTIONS = ATTRIBUTE.immutable | ATTRIBUTE.appendOnly;
/** The same attributes as XFS's ioctls number them. */
const XFLAGS = [
  [ATTRIBUTE.immutable, 0x8],
  [ATTRIBUTE.appendOnly, 0x10],
  [ATTRIBUTE.noAccessTime, 0x40],
  [ATTRIBUTE.noDump, 0x80],
] as const;

const done = (out: Buffer = Buffer.alloc(0)) =>
  Buffer.concat([wire.IoctlOut.encode({ result: 0 }), out]);

export function ioctlHandlers({ volume, channel, owners }: Served, pages: PageWriter): Handlers {
  function mayChange(request: Request, inode: Inode, attributes: number): boolean {
    const changed = inode.attributes ^ attributes;
    if (changed && inode.attributes & attributes & ATTRIBUTE.immutable) return false;
    const caller = owners.caller(request);
    const mayProtect = caller.uid === NO_ID || caller.has(CAPABILITY.linuxImmutable);
    if (changed & PROTECTIONS && !mayProtect) return false;
    // A kernel that withholds the ids is one that has checked the owner, and knows the mapping.
    return request.uid === NO_ID || owners.actsAsOwner(caller, inode);
  }

  function* setAttributes(request: Request, attributes: number): Thread<Reply> {
    const { node } = request;
    const check = (inode: Inode) => {
      if (!mayChange(request, inode, attributes)) throw new FsError("EPERM");
    };
    check(yield* volume.inodes.load(node));
    if (attributes & ~ALL_ATTRIBUTES) return ENOTSUP;
    // What was written before a file became protected must still get in.
    yield* pages.settle(node);
    yield* volume.files.change(node, { attributes, check });
    channel.invalidateAttributes(node);
    return done();
  }

  function* trimRange(request: Request): Thread<Reply> {
    const caller = owners.caller(request);
    const isOwnMount = caller.uid !== 0 && caller.uid === process.getuid!();
    if (!isOwnMount && !caller.has(CAPABILITY.sysAdmin)) return EPERM;
    const range = wire.TrimRange.read(request.body, wire.IoctlIn.size);
    const { blockSize, blockCount, groupSize } = volume.disk.layout;
    const { start, length, least } = range;
    if (start >= blockCount * blockSize || length < blockSize || least > groupSize * blockSize)
      return EINVAL;
    const trimmed = yield* trim(volume.disk, start, length, least);
    return done(wire.TrimRange.encode({ ...range, length: trimmed }));
  }

  return {
    *ioctl(request): Thread<Reply> {
      const { node, body } = request;
      const { flags, command, outSize } = wire.IoctlIn.read(body, 0);
      const commands = commandsFor(flags & wire.IOCTL_32_BIT ? 4 : 8);
      const { attributes } = yield* volume.inodes.load(node);
      const word = (value: number) => {
        const out = Buffer.alloc(outSize);
        u32.write(out, 0, value);
        return done(out);
      };
      switch (command) {
        case commands.getFlags:
          return word(attributes);
        case commands.getXflags:
          return word(XFLAGS.reduce((all, [bit, xflag]) => all | (attributes & bit && xflag), 0));
        case commands.setFlags:
          return yield* setAttributes(request, u32.read(body, wire.IoctlIn.size));
        case commands.setXflags: {
          const { given, project } = wire.Xflags.read(body, wire.IoctlIn.size);
          if (project || XFLAGS.reduce((rest, [, xflag]) => rest & ~xflag, given)) return ENOTSUP;
          return yield* setAttributes(
            request,
            XFLAGS.reduce((all, [bit, xflag]) => all | (given & xflag && bit), 0),
          );
        }
        case commands.trim:
          return yield* trimRange(request);
        default:
          return ENOTTY;
      }
    },
  };
}
