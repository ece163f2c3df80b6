/** Checks one inode: its fields, its pointers, and the checksums of all its blocks. */
import { blockBuffers } from "../../device/device.js";
import { blockChecksum } from "../../format/block-checksum.js";
import { FLAG, type Inode, isDirectory, POINTER_SIZE, TYPE, typeOf } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { damaged } from "../../os/errors.js";
import { type Pointer, walkPointers } from "../pointer-walk.js";
import type { Findings } from "./findings.js";

export interface CheckedInode {
  inode: Inode;
  /** Whether some of its contents are lost or suspect. */
  isDamaged: boolean;
  /** Of a directory: the pointers that were accepted. */
  pointers: Pointer[];
}

const VERIFY_BLOCKS = 256;

export class InodeChecker {
  private readonly buffers: Buffer[];

  constructor(private readonly findings: Findings) {
    this.buffers = blockBuffers(VERIFY_BLOCKS, findings.parts.store.layout.blockSize);
  }

  /** Claims an inode and its blocks. Returns undefined if there is nothing to save. */
  async check(number: number, path: string, isNamed = true): Promise<CheckedInode | undefined> {
    const { findings } = this;
    const { inodes, contents } = findings.parts;
    const inode = await findings.attempt(path, async () => {
      const objection = number !== ROOT_INODE && findings.objectionTo(number);
      if (objection) throw damaged(objection);
      const inode = await inodes.load(number);
      if (number === ROOT_INODE && !isDirectory(inode))
        throw damaged("the root is not a directory");
      if (typeOf(inode) === TYPE.symlink && isNamed) await contents.readTarget(inode);
      return inode;
    });
    if (!inode) return undefined;
    if (number !== ROOT_INODE) findings.claim(number);
    findings.inodeCount++;
    if (inode.flags & FLAG.orphan) findings.orphans.add(number);
    await this.checkXattrs(inode, path);
    const checked = await this.checkPointers(inode, path);
    if (checked.isDamaged && typeOf(inode) === TYPE.symlink) {
      // What is left of its target would have holes, so it is saved as a plain file.
      findings.patchInode(number, (saved) => Object.assign(saved, { mode: TYPE.file | 0o600 }));
    }
    return checked;
  }

  private async checkXattrs(inode: Inode, path: string): Promise<void> {
    const { findings } = this;
    const { xattrs } = findings.parts;
    if (inode.xattrBytes === 0) return;
    const blocks = await findings.attempt(path, async () => {
      const blocks = await xattrs.blocksOf(inode);
      if (
        new Set(blocks).size < blocks.length ||
        blocks.some((block) => findings.objectionTo(block))
      ) {
        throw damaged("a block of its extended attributes is claimed twice");
      }
      await xattrs.load(inode);
      return blocks;
    });
    if (!blocks)
      findings.patchInode(inode.number, (saved) => Object.assign(saved, { xattrBytes: 0 }));
    for (const block of blocks ?? []) findings.claim(block);
  }

  private async checkPointers(inode: Inode, path: string): Promise<CheckedInode> {
    const { findings } = this;
    const { store } = findings.parts;
    const checked: CheckedInode = { inode, isDamaged: false, pointers: [] };
    const end =
      inode.flags & FLAG.orphan ? store.shape.maxBlocks : store.shape.blocksFor(inode.size);
    let blocks = 0;
    let unverified: Pointer[] = [];

    const objectionTo = (pointer: Pointer) =>
      pointer.level === 0 && !pointer.unwritten && pointer.index >= end
        ? `block ${pointer.block} holds data past the end of the file`
        : findings.objectionTo(pointer.block);

    await walkPointers(store, inode, async (pointer) => {
      const { holder, offset, block, level, unwritten } = pointer;
      const objection = objectionTo(pointer);
      if (objection) findings.report(objection, path);
      if (
        objection ||
        (level > 0 && !(await findings.attempt(path, () => store.cache.read(block, () => true))))
      ) {
        findings.patch(holder, (data) => data.fill(0, offset, offset + POINTER_SIZE));
        checked.isDamaged = true;
        return false;
      }
      findings.claim(block);
      blocks++;
      if (isDirectory(inode)) checked.pointers.push(pointer);
      else if (level === 0 && !unwritten) {
        if (
          unverified.length === VERIFY_BLOCKS ||
          (unverified.at(-1)?.block ?? block - 1) !== block - 1
        ) {
          await this.verify(unverified, checked, path);
          unverified = [];
        }
        unverified.push(pointer);
      }
      return true;
    });
    await this.verify(unverified, checked, path);

    if (blocks !== inode.blocks) {
      if (!checked.isDamaged)
        findings.report(`has ${blocks} blocks, but counts ${inode.blocks}`, path);
      findings.patchInode(inode.number, (saved) => {
        saved.blocks = blocks;
        if (isDirectory(saved) && saved.size > blocks * store.shape.blockSize)
          saved.size = store.shape.blockSize;
      });
      checked.isDamaged ||= isDirectory(inode);
    }
    return checked;
  }

  /** Verifies a run of contents. A repair keeps a bad block's bytes as they are found. */
  private async verify(run: Pointer[], checked: CheckedInode, path: string): Promise<void> {
    if (run.length === 0) return;
    const { findings } = this;
    const { journal, cache, layout } = findings.parts.store;
    const buffers = this.buffers.slice(0, run.length);
    const checksums = await findings.attempt(path, () =>
      journal.readUnverified(run[0]!.block, buffers),
    );
    for (const [place, { block, index }] of run.entries()) {
      if (checksums?.[place] === blockChecksum(block, buffers[place]!)) continue;
      checked.isDamaged = true;
      findings.report(
        `block ${block}, at byte ${index * layout.blockSize} of the file, fails its checksum`,
        path,
      );
      findings.patches.push(async () => {
        const found = Buffer.alloc(layout.blockSize);
        await journal.readUnverified(block, [found]).catch(() => found.fill(0));
        await cache.overwrite(block, (data) => data.set(found));
      });
    }
  }
}
