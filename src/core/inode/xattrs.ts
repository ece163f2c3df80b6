/**
 * Extended attributes, access control lists among them. A short list of attributes lies in the
 * inode. A longer one takes up to eight blocks, and the same room then holds the pointers to them.
 */

import type { Cache } from "../../cache/cache.js";
import { damaged, FsError } from "../../device/errors.js";
import { u32 } from "../../encoding/struct.js";
import { ACCESS_ACL, Acl, DEFAULT_ACL, isAclName } from "../../format/acl.js";
import { NAME_MAX } from "../../format/directory-node.js";
import {
  type Inode,
  isDirectory,
  POINTER_SIZE,
  SETGID,
  TYPE,
  typeOf,
  XATTR_MAX_BLOCKS,
  XATTRS_AT,
} from "../../format/inode.js";
import { baseOf } from "../../format/snapshots.js";
import { READ_ONLY_FEATURE } from "../../format/superblock.js";
import { decodeXattrs, encodeXattrs, type Xattr } from "../../format/xattr-list.js";
import type { Thread } from "../../threads/thread.js";
import type { Disk } from "../disk.js";
import { STEP_BLOCKS } from "../step.js";
import { checkUnprotected, type InodeTable } from "./table.js";

/** The first two are setxattr(2)'s. The last goes with an access list that an outsider sets. */
export const XATTR_FLAG = { create: 1, replace: 2, dropSetgid: 0x100 };
const RIGHTS = 0o777;

/** SELinux labels a FUSE mount as a whole, and refusing its name spares `ls -l` many requests. */
export function isSupportedXattr(name: Buffer): boolean {
  return (
    /^(user\.|trusted\.|security\.(?!selinux$))/.test(name.toString("latin1")) || isAclName(name)
  );
}

function checkName(name: Buffer): void {
  if (name.length === 0 || name.length > NAME_MAX) throw new FsError("ERANGE");
  if (!isSupportedXattr(name)) throw new FsError("ENOTSUP");
  if (name.indexOf(".") === name.length - 1) throw new FsError("EINVAL");
}

const named = (list: Xattr[], name: Buffer) => list.find((xattr) => xattr.name.equals(name));

export class Xattrs {
  constructor(
    private readonly disk: Disk,
    private readonly cache: Cache,
    private readonly inodes: InodeTable,
  ) {}

  *list(number: number): Thread<Xattr[]> {
    if ((yield* this.inodes.load(number)).xattrBytes === 0) return [];
    const inode = yield* this.inodes.lockShared(number);
    try {
      return yield* this.load(inode);
    } finally {
      this.inodes.unlockShared(inode);
    }
  }

  *get(number: number, name: Buffer): Thread<Buffer | undefined> {
    checkName(name);
    return named(yield* this.list(number), name)?.value;
  }

  /** Sets an attribute, or removes it if `value` is undefined. */
  *set(number: number, name: Buffer, value: Buffer | undefined, flags = 0): Thread<void> {
    checkName(name);
    const acl = value && isAclName(name) ? new Acl(value) : undefined;
    const isAccess = name.equals(ACCESS_ACL);
    const kept = isAccess && acl?.isPlain ? undefined : value;
    if (acl && kept) yield* this.disk.transactions.enable(READ_ONLY_FEATURE.acls);
    yield* this.inodes.step(number, STEP_BLOCKS, (inode) =>
      this.replace(inode, name, kept, flags, isAccess ? acl : undefined),
    );
  }

  /** The caller has locked the inode. An access list gives the mode its rights. */
  *replace(inode: Inode, name: Buffer, value: Buffer | undefined, flags: number, access?: Acl) {
    checkUnprotected(inode);
    const list = yield* this.load(inode);
    const others = list.filter((xattr) => !xattr.name.equals(name));
    if (!isAclName(name)) {
      const exists = others.length < list.length;
      if (exists && flags & XATTR_FLAG.create) throw new FsError("EEXIST");
      if (!exists && (!value || flags & XATTR_FLAG.replace)) throw new FsError("ENODATA");
    } else if (value && name.equals(DEFAULT_ACL) && !isDirectory(inode))
      throw new FsError("EACCES");
    yield* this.save(inode, value ? [...others, { name, value }] : others);
    if (access) inode.mode = (inode.mode & ~RIGHTS) | access.permissions;
    if (access && flags & XATTR_FLAG.dropSetgid) inode.mode &= ~SETGID;
    inode.ctime = this.disk.environment.now();
  }

  /** Removes an attribute of a locked inode, if it has that. */
  *drop(inode: Inode, name: Buffer): Thread<void> {
    const list = yield* this.load(inode);
    if (named(list, name))
      yield* this.save(
        inode,
        list.filter((xattr) => !xattr.name.equals(name)),
      );
  }

  /** Brings the access list of a locked inode into line with its new mode. */
  *followMode(inode: Inode): Thread<void> {
    const list = yield* this.load(inode);
    const access = named(list, ACCESS_ACL);
    if (!access) return;
    access.value = new Acl(access.value).withMode(inode.mode);
    yield* this.save(inode, list);
  }

  /** The mode and the lists that a locked directory's default list, if any, gives a new inode. */
  *inheritance(
    directory: Inode,
    mode: number,
  ): Thread<{ mode: number; list: Xattr[] } | undefined> {
    const inherited = named(yield* this.load(directory), DEFAULT_ACL);
    if (!inherited || typeOf({ mode }) === TYPE.symlink) return undefined;
    const acl = new Acl(inherited.value);
    const limited = mode & (acl.permissions | ~RIGHTS);
    const list = acl.isPlain ? [] : [{ name: ACCESS_ACL, value: acl.withMode(limited) }];
    return { mode: limited, list: isDirectory({ mode }) ? [...list, inherited] : list };
  }

  /** The caller holds the inode's lock. */
  *load(inode: Inode): Thread<Xattr[]> {
    const { shape } = this.disk;
    const { number } = inode;
    const bytes = Buffer.alloc(inode.xattrBytes);
    const blocks = yield* this.blocksOf(inode);
    if (blocks.length === 0)
      (yield* this.cache.read(number, "inode", number)).copy(bytes, 0, XATTRS_AT);
    for (const [index, block] of blocks.entries()) {
      (yield* this.cache.read(block, "attributes", number)).copy(bytes, index * shape.blockSize);
    }
    return decodeXattrs(bytes);
  }

  /** The caller has locked the inode. A shorter list allocates nothing. */
  *save(inode: Inode, list: Xattr[]): Thread<void> {
    const { shape, freeMap } = this.disk;
    const bytes = encodeXattrs(list);
    const needed = shape.xattrBlocks({ xattrBytes: bytes.length });
    if (needed > XATTR_MAX_BLOCKS) throw new FsError("ENOSPC");
    const blocks = yield* this.blocksOf(inode);
    const had = blocks.length;
    try {
      while (blocks.length < needed) blocks.push((yield* freeMap.allocate(1)).start);
    } catch (error) {
      for (const start of blocks.slice(had)) yield* freeMap.release({ start, count: 1 });
      throw error;
    }
    const spare = blocks.splice(needed);
    for (const [index, block] of blocks.entries()) {
      const data = yield* this.cache.overwrite(block, "attributes", inode.number);
      bytes.copy(data.fill(0), 0, index * shape.blockSize);
    }
    const data = yield* this.cache.update(inode.number, "inode", inode.number);
    data.fill(0, XATTRS_AT, shape.bodyAt);
    if (needed === 0) data.set(bytes, XATTRS_AT);
    for (const [index, block] of blocks.entries())
      u32.write(data, XATTRS_AT + index * POINTER_SIZE, block);
    inode.xattrBytes = bytes.length;
    for (const start of spare) yield* freeMap.release({ start, count: 1 });
  }

  /** The blocks that hold an inode's list. */
  *blocksOf(inode: Inode): Thread<number[]> {
    const { shape, layout } = this.disk;
    const blocks = shape.xattrPointers(
      inode,
      yield* this.cache.read(inode.number, "inode", inode.number),
    );
    if (blocks.every((block) => layout.isData(block)))
      return blocks.map((block) => baseOf(inode.number) + block);
    throw damaged(`inode ${inode.number} has a stray pointer to its extended attributes`);
  }
}
