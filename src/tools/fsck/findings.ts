/** What a check has learnt. The check itself writes nothing: it lists what a repair should do. */
import { clearBit, hasBit, setBit } from "../../format/bitmap.js";
import type { Entry } from "../../format/directory-node.js";
import { type Inode, InodeFields, InodeShape } from "../../format/inode.js";
import type { Layout } from "../../format/layout.js";
import type { Superblock } from "../../format/superblock.js";
import type { CheckedBlock, Evidence } from "./evidence.js";

export interface Problem {
  /** The file that it concerns, if that is known. */
  path?: string;
  message: string;
}

/** The bits of the superblock's `repair.doubts`. */
export const DOUBT = {
  /** Blocks may hold what was written after the last commit. */
  crashed: 1,
  /** Some blocks are older than others, since a commit between them is lost. */
  lostCommit: 2,
};

export class Findings {
  readonly layout: Layout;
  readonly shape: InodeShape;
  readonly problems: Problem[] = [];
  /** Edits of single blocks, each of which then gets a new checksum. They allocate nothing. */
  readonly patches = new Map<number, ((data: Buffer) => unknown)[]>();
  /** Directories that a patch empties, with the entries to put back. */
  readonly refills = new Map<number, Entry[]>();
  /** For each directory, the names that must go, in latin1. */
  readonly drops = new Map<number, Set<string>>();
  /** Inodes that go to /lost+found, with the paths that they had. */
  readonly rescued = new Map<number, string | undefined>();
  /** Names whose files are gone, and files that stay though nothing vouches for their contents. */
  readonly lost = new Set<string>();
  readonly unverified = new Set<string>();
  /** Those among them whose contents are not whole. */
  readonly damaged = new Set<number>();
  /** Inodes that say that they are orphans. */
  readonly orphans = new Set<number>();
  /** One bit for each block that something owns. */
  readonly claimed: Buffer;
  /** Those, and the ones that were reached but given up. */
  readonly reached: Buffer;
  claimedCount = 0;
  highestClaim = 0;
  inodeCount = 0;
  nextGeneration = 1;

  constructor(
    readonly evidence: Evidence,
    readonly superblock: Superblock,
    /** Whether damaged blocks must give way, since the volume has no room to keep them. */
    readonly isShortOfRoom: boolean,
    shared?: Findings,
  ) {
    this.layout = evidence.layout;
    this.shape = new InodeShape(superblock.blockSize);
    this.claimed = shared?.claimed ?? Buffer.alloc(this.layout.groupCount * superblock.blockSize);
    this.reached = shared?.reached ?? Buffer.alloc(this.claimed.length);
  }

  doubts(kind: keyof typeof DOUBT): boolean {
    return (this.superblock.repair.doubts & DOUBT[kind]) !== 0;
  }

  report(message: string, path?: string): void {
    this.problems.push(path === undefined ? { message } : { path, message });
  }

  /** Keeps a block that is sound by its structure, whatever its checksum says. */
  accept({ block, data, trust }: CheckedBlock, path: string, what = `block ${block}`): void {
    if (trust === "verified") return;
    const copy = Buffer.from(data);
    this.patch(block, (stored) => stored.set(copy));
    if (trust === "mended") this.report(`${what} fails its checksum by one bit`, path);
    else if (trust !== "unverified") this.report(`${what} fails its checksum`, path);
    else this.leaveUnverified(what, path);
  }

  leaveUnverified(what: string, path: string): void {
    if (this.unverified.has(path)) return;
    this.report(`${what} is unverified, since its checksum is damaged`, path);
    if (!path.startsWith("(the ")) this.unverified.add(path);
  }

  /** Gives up a block that lacks the structure that it should have. */
  reject({ block, trust }: CheckedBlock, fault: string, path: string): void {
    this.evidence.noteDamaged(block);
    setBit(this.reached, block);
    this.report(trust === "verified" ? fault : `block ${block} fails its checksum`, path);
  }

  /** Why a block cannot be claimed, if it cannot. */
  objectionTo(block: number, isDoubtful = false): string | undefined {
    if (!this.layout.isData(block)) return `block ${block} is pointed to, but cannot hold data`;
    if (hasBit(this.claimed, block)) return `block ${block} is claimed twice`;
    const isFreed =
      (isDoubtful || this.doubts("lostCommit")) && this.evidence.isUsed(block) === false;
    return isFreed ? `block ${block} has been freed, and may hold another file's data` : undefined;
  }

  claim(block: number): void {
    setBit(this.claimed, block);
    setBit(this.reached, block);
    this.highestClaim = Math.max(this.highestClaim, block);
    this.claimedCount++;
  }

  /** Whether a block is in use and needs no repair: it is sound, or was never written. */
  keepsAsItIs(block: number): boolean {
    return hasBit(this.claimed, block) && !this.patches.has(block);
  }

  unclaim(block: number): void {
    clearBit(this.claimed, block);
    this.patches.delete(block);
    this.claimedCount--;
  }

  /** Findings of their own, for a look at something that must leave no trace in these. */
  aside(): Findings {
    return new Findings(this.evidence, this.superblock, false, this);
  }

  dropName(directory: number, name: string): void {
    this.drops.set(directory, (this.drops.get(directory) ?? new Set<string>()).add(name));
  }

  patch(block: number, edit: (data: Buffer) => unknown = () => {}): void {
    if (!this.patches.get(block)?.push(edit)) this.patches.set(block, [edit]);
  }

  patchInode(
    number: number,
    edit: Partial<Inode> | ((inode: Inode, data: Buffer) => unknown),
  ): void {
    this.patch(number, (data) => {
      const inode = InodeFields.read(data, 0);
      if (typeof edit === "function") edit(inode, data);
      else Object.assign(inode, edit);
      InodeFields.write(data, 0, inode);
    });
  }
}
