/** The requests about extended attributes. */
import { constants } from "node:os";
import { isSupportedXattr, XATTR_FLAG } from "../../../core/inode/xattrs.js";
import { ACCESS_ACL, Acl, isAclName } from "../../../format/acl.js";
import { cString } from "../../../host/linux/libc.js";
import type { Thread } from "../../../threads/thread.js";
import { CAPABILITY } from "../../caller.js";
import { questionIn } from "../../control.js";
import type { Handlers, Reply, Request } from "../channel.js";
import * as wire from "../protocol.js";
import { nameIn, type Served } from "./served.js";

const { ENODATA, ENOTSUP, ERANGE } = constants.errno;

const isTrusted = (name: Buffer) => name.indexOf("trusted.") === 0;

/** A caller with no buffer wants only the size. */
function sized({ body }: Request, value: Buffer): Reply {
  const { size } = wire.Size.read(body, 0);
  if (size === 0) return wire.Size.encode({ size: value.length });
  return value.length > size ? ERANGE : value;
}

export function xattrHandlers(
  { volume, channel, options, owners, answer }: Served,
  hasLongHeader: boolean,
): Handlers {
  const { xattrs, inodes } = volume;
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
        const { uid } = owners.caller(request);
        return sized(request, yield* answer(question, uid, request.pid));
      }
      if (!isOffered(name)) return ENOTSUP;
      const value = yield* xattrs.get(request.node, name);
      if (!value) return ENODATA;
      if (options.umask === undefined || !name.equals(ACCESS_ACL)) return sized(request, value);
      // The kernel goes by the list, which must grant no more than the mode that is shown.
      const mode = owners.shownMode(yield* inodes.load(request.node));
      return sized(request, new Acl(value).withMode(mode));
    },
    *listxattr(request) {
      const names = (yield* xattrs.list(request.node)).map(({ name }) => name).filter(isOffered);
      const caller = names.some(isTrusted) ? owners.caller(request) : undefined;
      const hides = caller && !caller.has(CAPABILITY.sysAdmin) && !caller.isListingForKernel;
      const visible = hides ? names.filter((name) => !isTrusted(name)) : names;
      return sized(request, Buffer.concat(visible.map(cString)));
    },
    *setxattr(request) {
      const { node, body } = request;
      const { flags } = wire.SetxattrIn.read(body, 0);
      const more = hasLongHeader ? wire.SetxattrMore.read(body, wire.SetxattrIn.size).flags : 0;
      const nameAt = wire.SetxattrIn.size + (hasLongHeader ? wire.SetxattrMore.size : 0);
      const nameEnd = body.indexOf(0, nameAt);
      const name = body.subarray(nameAt, nameEnd);
      // A kernel that sends the short header leaves it to us whether setgid may stay.
      const dropsSetgid = hasLongHeader
        ? more & wire.SETXATTR_KILL_SETGID
        : name.equals(ACCESS_ACL) &&
          !owners.unprivileged(request).isIn((yield* inodes.load(node)).gid);
      const allFlags = flags | (dropsSetgid ? XATTR_FLAG.dropSetgid : 0);
      return yield* set(node, name, body.subarray(nameEnd + 1), allFlags);
    },
    removexattr: (request) => set(request.node, nameIn(request), undefined),
  };
}
