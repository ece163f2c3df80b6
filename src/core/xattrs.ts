/**
 * Extended attributes. A short list lies in the inode. A longer one takes up to eight blocks, and
 * the same room in the inode then holds the pointers to them.
 */
import { after, type Soon } from "../cache/soon.js";
import { NAME_MAX } from "../format/directory-node.js";
import { type Inode, POINTER_SIZE, XATTR_MAX_BLOCKS, XATTRS_AT } from "../format/inode.js";
import { u32 } from "../format/struct.js";
import { decodeXattrs, encodeXattrs, type Xattr } from "../format/xattr-list.js";
import { damaged, FsError } from "../os/errors.js";
import type { InodeTable } from "./inode-table.js";
import { STEP_BLOCKS, type Store } from "./store.js";

export const XATTR_FLAG = { create: 1, replace: 2 };

/**
 * `system.*` would be ACLs, which we do not enforce; refusing them makes `cp -a` fall back on
 * chmod. SELinux labels a FUSE mount as a whole, and refusing its name spares `ls -l` a request
 * for each file.
 */
export function isSupportedXattr(name: Buffer): boolean {
  return /^(user\.|trusted\.|security\.(?!selinux$))/.test(name.toString("latin1"));
}

function checkName(name: Buffer): void {
  if (name.length === 0 || name.length > NAME_MAX) throw new FsError("ERANGE");
  if (!isSupportedXattr(name)) throw new FsError("ENOTSUP");
  if (name.indexOf(".") === name.length - 1) throw new FsError("EINVAL");
}

export class Xattrs {
  constructor(
    private readonly store: Store,
    private readonly inodes: InodeTable,
  ) {}

  list(number: number): Soon<Xattr[]> {
    return after(this.inodes.load(number), ({ xattrBytes }) =>
      xattrBytes === 0 ? [] : this.inodes.read(number, (inode) => this.load(inode)),
    );
  }

  get(number: number, name: Buffer): Soon<Buffer | undefined> {
    checkName(name);
    return after(this.list(number), (list) => list.find((xattr) => xattr.name.equals(name))?.value);
  }

  /** Sets an attribute, or removes it if `value` is undefined. */
  async set(number: number, name: Buffer, value: Buffer | undefined, flags = 0): Promise<void> {
    checkName(name);
    await this.store.transaction(STEP_BLOCKS, () =>
      this.inodes.edit(number, async (inode) => {
        const list = await this.load(inode);
        const others = list.filter((xattr) => !xattr.name.equals(name));
        const exists = others.length < list.length;
        if (exists && flags & XATTR_FLAG.create) throw new FsError("EEXIST");
        if (!exists && (!value || flags & XATTR_FLAG.replace)) throw new FsError("ENODATA");
        await this.save(inode, value ? [...others, { name, value }] : others);
        inode.ctime = this.store.environment.now();
      }),
    );
  }

  /** The caller holds the inode's lock. */
  async load(inode: Inode): Promise<Xattr[]> {
    const { cache, shape } = this.store;
    const bytes = Buffer.alloc(inode.xattrBytes);
    const blocks = await this.blocksOf(inode);
    if (blocks.length === 0)
      await cache.read(inode.number, (data) => data.copy(bytes, 0, XATTRS_AT));
    for (const [index, block] of blocks.entries()) {
      await cache.read(block, (data) => data.copy(bytes, index * shape.blockSize));
    }
    return decodeXattrs(bytes);
  }

  /** The caller is editing the inode. A shorter list allocates nothing. */
  async save(inode: Inode, list: Xattr[]): Promise<void> {
    if (list.length === 0 && inode.xattrBytes === 0) return;
    const { cache, shape, freeMap } = this.store;
    const bytes = encodeXattrs(list);
    const needed = shape.xattrBlocks({ xattrBytes: bytes.length });
    if (needed > XATTR_MAX_BLOCKS) throw new FsError("ENOSPC");
    const blocks = await this.blocksOf(inode);
    const had = blocks.length;
    try {
      while (blocks.length < needed) blocks.push((await freeMap.allocate(1)).start);
    } catch (error) {
      for (const start of blocks.slice(had)) await freeMap.release({ start, count: 1 });
      throw error;
    }
    const spare = blocks.splice(needed);
    for (const [index, block] of blocks.entries()) {
      await cache.overwrite(block, (data) => bytes.copy(data.fill(0), 0, index * shape.blockSize));
    }
    await cache.update(inode.number, (data) => {
      data.fill(0, XATTRS_AT, shape.bodyAt);
      if (needed === 0) data.set(bytes, XATTRS_AT);
      for (const [index, block] of blocks.entries())
        u32.write(data, XATTRS_AT + index * POINTER_SIZE, block);
    });
    inode.xattrBytes = bytes.length;
    for (const start of spare) await freeMap.release({ start, count: 1 });
  }

  /** The blocks that hold an inode's list. */
  async blocksOf(inode: Inode): Promise<number[]> {
    const { cache, shape, layout } = this.store;
    const blocks = await cache.read(inode.number, (data) =>
      Array.from({ length: shape.xattrBlocks(inode) }, (_, index) =>
        u32.read(data, XATTRS_AT + index * POINTER_SIZE),
      ),
    );
    if (!blocks.every((block) => layout.isData(block))) {
      throw damaged(`inode ${inode.number} has a stray pointer to its extended attributes`);
    }
    return blocks;
  }
}
