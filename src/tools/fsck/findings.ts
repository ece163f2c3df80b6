/** What a check has learnt. The check itself writes nothing: it lists what a repair should do. */
import type { Parts } from "../../core/parts.js";
import { clearBit, hasBit, setBit } from "../../format/bitmap.js";
import type { Entry } from "../../format/directory-node.js";
import { type Inode, InodeFields } from "../../format/inode.js";
import { FsError } from "../../os/errors.js";

export interface Problem {
  /** The file that it concerns, if that is known. */
  path?: string;
  message: string;
}

export class Findings {
  readonly problems: Problem[] = [];
  /**
   * Edits of single blocks. They allocate nothing, so they can run before the free map is right.
   */
  readonly patches: (() => unknown)[] = [];
  /** Directories that a patch empties, with the entries to put back. */
  readonly refills = new Map<number, Entry[]>();
  /** Inodes that go to /lost+found, with the paths that they had. */
  readonly rescued = new Map<number, string | undefined>();
  /** Inodes that say that they are orphans. */
  readonly orphans = new Set<number>();
  /** One bit for each block that something owns. */
  readonly claimed: Buffer;
  claimedCount = 0;
  highestClaim = 0;
  inodeCount = 0;

  constructor(
    readonly parts: Parts,
    private readonly onProgress: (blocks: number) => void,
  ) {
    const { groupCount, blockSize } = parts.store.layout;
    this.claimed = Buffer.alloc(groupCount * blockSize);
  }

  report(message: string, path?: string): void {
    this.problems.push(path === undefined ? { message } : { path, message });
  }

  /** Runs a part of the core, and reports the damage that it meets. */
  async attempt<T>(path: string | undefined, action: () => T | Promise<T>): Promise<T | undefined> {
    try {
      return await action();
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      this.report(error.message, path);
      return undefined;
    }
  }

  /** Why a block cannot be claimed, if it cannot. */
  objectionTo(block: number): string | undefined {
    if (!this.parts.store.layout.isData(block))
      return `block ${block} is pointed to, but cannot hold data`;
    return hasBit(this.claimed, block) ? `block ${block} is claimed twice` : undefined;
  }

  claim(block: number): void {
    setBit(this.claimed, block);
    this.highestClaim = Math.max(this.highestClaim, block);
    if (++this.claimedCount % 1024 === 0) this.onProgress(this.claimedCount);
  }

  unclaim(block: number): void {
    clearBit(this.claimed, block);
    this.claimedCount--;
  }

  patch(block: number, edit: (data: Buffer) => unknown): void {
    this.patches.push(() => this.parts.store.cache.update(block, edit));
  }

  /** Replaces a block that may be unreadable. */
  rewrite(block: number, fill: (data: Buffer) => unknown): void {
    this.patches.push(() => this.parts.store.cache.overwrite(block, (data) => fill(data.fill(0))));
  }

  patchInode(number: number, edit: (inode: Inode, data: Buffer) => unknown): void {
    this.patch(number, (data) => {
      const inode = InodeFields.read(data, 0);
      edit(inode, data);
      InodeFields.write(data, 0, inode);
    });
  }
}
