/**
 * Checks what is not a directory. All files' pointers are gathered first, so that where two claim
 * one block the better claim wins, and not the one that came first. Then the data is verified.
 *
 * A file that is sound by itself leaves only a bit for each block, or memory would grow with the
 * files. If one of those blocks turns out to be disputed, the check is made again, and keeps it.
 */

import { blockBuffers, isZero } from "../../device/device.js";
import { compareTimes } from "../../encoding/time.js";
import { hasBit, setBit } from "../../format/bitmap.js";
import {
  INDIRECT_LEVELS,
  type Inode,
  isInline,
  POINTER_SIZE,
  TYPE,
  typeOf,
} from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import { type Claim, type Claims, claimsOf, cut, type Examined } from "./check-inode.js";
import { SCAN_BLOCKS } from "./evidence.js";
import type { Findings } from "./findings.js";

export interface Name {
  parent: number;
  /** In latin1, which keeps every byte. */
  name: string;
  path: string;
}

/** Only a file that has several names or some trouble needs one, and a long link. */
interface File
  extends Pick<Inode, "number" | "links" | "blocks" | "size" | "ctime" | "generation"> {
  path: string;
  names: Name[];
  /** Names that were not recorded, because all seemed well when they were met. */
  otherNames: number;
  isLink: boolean;
  isAdrift: boolean;
  isDamaged: boolean;
  /** Whether its pointers agree with its count of blocks. */
  addsUp: boolean;
  hasLostClaim: boolean;
  kept: number;
  edits: Claims["edits"];
}

type Owned = Claim & { file: File };

const countOf = ({ list }: Claims) => list.reduce((sum, { count }) => sum + count, 0);

function* blocksOf(claims: Claims | undefined): Generator<number> {
  for (const { block, count } of claims?.list ?? []) {
    for (let skip = 0; skip < count; skip++) yield block + skip;
  }
}

export class FileChecker {
  /** One bit for each block that some file points to. */
  readonly wanted: Buffer;
  /** One for each that a sound file points to. */
  private readonly sound: Buffer;
  private soundEnd = 0;
  soundCount = 0;
  private readonly contested = new Map<number, Owned[]>();
  private readonly files = new Map<number, File>();
  private claims: Owned[] = [];

  constructor(
    private readonly findings: Findings,
    private readonly disputed: Set<number>,
  ) {
    this.wanted = Buffer.alloc(findings.claimed.length);
    this.sound = Buffer.alloc(findings.claimed.length);
  }

  *add(examined: Examined, path: string, name: Name | undefined, isAdrift: boolean): Thread<void> {
    const { findings } = this;
    const { inode, data, trust } = examined;
    const body = data.subarray(findings.shape.bodyAt);
    const hasPointers = !isInline(inode) && (inode.blocks > 0 || !isZero(body));
    const isLink = typeOf(inode) === TYPE.symlink && inode.links > 0;
    const isBadLink =
      isLink &&
      !hasPointers &&
      (inode.size > body.length || body.subarray(0, inode.size).includes(0));
    const isInDoubt = trust !== "verified" || isAdrift || findings.doubts("lostCommit");
    const isPlain = name && inode.links === 1 && !isInDoubt && !isBadLink;
    if (isPlain && !hasPointers) return;
    const claims = hasPointers ? yield* claimsOf(findings, examined, path) : undefined;
    for (const block of blocksOf(claims)) {
      if (hasBit(this.wanted, block)) this.contested.set(block, []);
      setBit(this.wanted, block);
    }
    if (isPlain && !isLink && this.isSound(inode, claims!)) {
      for (const block of blocksOf(claims)) {
        setBit(this.sound, block);
        this.soundEnd = Math.max(this.soundEnd, block + 1);
      }
      this.soundCount += inode.blocks;
      return;
    }

    const file = this.record(inode, path, isAdrift);
    if (name) file.names.push(name);
    if (isBadLink) findings.report("is a link with an impossible target", path);
    file.isDamaged = isBadLink || (trust === "suspect" && isInline(inode));
    if (trust === "suspect" && !file.isDamaged) findings.unverified.add(path);
    if (!claims) return;
    const { list, isBroken, edits } = claims;
    const count = countOf(claims);
    file.addsUp = count === inode.blocks;
    file.hasLostClaim = isBroken;
    file.edits = edits;
    // Pointers that a damaged block no longer shows leave holes where there was data.
    const mayHaveHoles =
      trust !== "verified" ||
      list.some((claim) => claim.isSuspect) ||
      findings.doubts("lostCommit");
    file.isDamaged ||= isBroken || (!file.addsUp && mayHaveHoles);
    if (!file.addsUp && !isBroken)
      findings.report(`has ${count} blocks, but counts ${inode.blocks}`, path);
    for (const claim of list) this.claims.push(Object.assign(claim, { file }));
  }

  addName(inode: Inode, name: Name): void {
    const file =
      this.files.get(inode.number) ??
      Object.assign(this.record(inode, name.path, false), { otherNames: 1, kept: inode.blocks });
    file.names.push(name);
  }

  lacksNames({ number, links }: Inode): boolean {
    const file = this.files.get(number);
    return (file ? file.names.length + file.otherNames : 1) < links;
  }

  /** Call it when every file has been added. Returns false if a sound file's block is disputed. */
  claimSound(): boolean {
    const { findings, disputed } = this;
    const { size } = disputed;
    for (let block = 0; block < this.soundEnd; block++) {
      if (!hasBit(this.sound, block)) continue;
      if (this.contested.has(block) || hasBit(findings.claimed, block)) disputed.add(block);
      findings.claim(block);
    }
    return disputed.size === size;
  }

  *finish(): Thread<void> {
    const { evidence, layout } = this.findings;
    this.settleClaims();
    const buffers = blockBuffers(SCAN_BLOCKS, layout.blockSize);
    const data = this.claims.filter(({ level, unwritten }) => level === 0 && !unwritten);
    for (const claim of data.sort((a, b) => a.block - b.block)) {
      for (let skip = 0; skip < claim.count; skip += SCAN_BLOCKS) {
        const run = buffers.slice(0, claim.count - skip);
        if (!claim.file.isLink && evidence.isSwept(claim.block + skip, run.length)) continue;
        const bad = yield* evidence.mismatches(claim.block + skip, run);
        for (const index of bad) yield* this.judge(claim, skip + index, run[index]!);
        if (claim.file.isLink && bad.length === 0) this.checkTarget(claim, run);
      }
    }
    for (const file of this.files.values()) this.conclude(file);
  }

  private isSound(inode: Inode, claims: Claims): boolean {
    const { evidence } = this.findings;
    if (claims.edits.length > 0 || countOf(claims) !== inode.blocks) return false;
    if (this.disputed.size > 0) {
      for (const block of blocksOf(claims)) if (this.disputed.has(block)) return false;
    }
    return claims.list.every(
      ({ block, count, unwritten }) => unwritten || evidence.isSwept(block, count),
    );
  }

  private record(inode: Inode, path: string, isAdrift: boolean): File {
    const { number, links, blocks, size, ctime, generation } = inode;
    const isLink = typeOf(inode) === TYPE.symlink && links > 0;
    const file: File = {
      number,
      links,
      blocks,
      size,
      ctime,
      generation,
      path,
      names: [],
      otherNames: 0,
      isLink,
      isAdrift,
      isDamaged: false,
      addsUp: true,
      hasLostClaim: false,
      kept: 0,
      edits: [],
    };
    this.files.set(number, file);
    return file;
  }

  /** Positive if the first is the better claim. */
  private compare(a: Owned, b: Owned): number {
    const by = (merit: (claim: Owned) => number | boolean) => Number(merit(a)) - Number(merit(b));
    const isMixed = this.findings.doubts("lostCommit") || (a.file.isAdrift && b.file.isAdrift);
    // A block is freed before it is reused, so the file that changed last is its owner.
    const byAge = compareTimes(a.file.ctime, b.file.ctime) || a.file.generation - b.file.generation;
    return (
      by(({ isSuspect }) => !isSuspect) ||
      by(({ file }) => file.addsUp) ||
      (isMixed ? byAge : by(({ file }) => !file.isAdrift)) ||
      by(({ count, block, holder }) => count + Number(block === holder + 1))
    );
  }

  /** From the top level down, since what hangs from a lost block of pointers is lost with it. */
  private settleClaims(): void {
    const { findings, contested } = this;
    const cutOff = new Set<string>();
    const isCutOff = ({ file, holder }: Owned) =>
      cutOff.size > 0 && cutOff.has(`${file.number} ${holder}`);
    for (const claim of contested.size > 0 ? this.claims : []) {
      for (let block = claim.block; block < claim.block + claim.count; block++)
        contested.get(block)?.push(claim);
    }
    const applyEdits = ({ edits }: File, block: number) => {
      for (const [holder, edit] of edits) if (holder === block) edit();
    };
    for (const file of this.files.values()) applyEdits(file, file.number);
    const kept: Owned[] = [];
    for (let level = INDIRECT_LEVELS; level >= 0; level--) {
      for (const claim of this.claims.filter((other) => other.level === level)) {
        const { file } = claim;
        let part: Owned | undefined;
        for (let skip = 0, block = claim.block; skip < claim.count; skip++, block++) {
          // Between equal claims nobody can tell whose data the block holds.
          const isBeaten = contested
            .get(block)
            ?.some(
              (rival) => rival !== claim && !isCutOff(rival) && this.compare(claim, rival) <= 0,
            );
          if (!isCutOff(claim) && !isBeaten && !hasBit(findings.claimed, block)) {
            findings.claim(block);
            file.kept++;
            if (level > 0) applyEdits(file, block);
            if (part) part.count++;
            else {
              part = {
                ...claim,
                block,
                index: claim.index + skip,
                offset: claim.offset + skip * POINTER_SIZE,
                count: 1,
              };
              kept.push(part);
            }
            continue;
          }
          part = undefined;
          if (level > 0) cutOff.add(`${file.number} ${block}`);
          if (isCutOff(claim)) continue;
          findings.report(`block ${block} is claimed twice`, file.path);
          cut(findings, claim, skip);
          file.isDamaged = file.hasLostClaim = true;
        }
      }
    }
    this.claims = kept.filter((claim) => {
      if (!this.wasDeleted(claim.file)) return true;
      for (let skip = 0; skip < claim.count; skip++) findings.unclaim(claim.block + skip);
      return false;
    });
  }

  /** With no free map to say so, a deleted file shows by its blocks having gone to others. */
  private wasDeleted({ isAdrift, hasLostClaim, addsUp, number }: File): boolean {
    return (
      isAdrift && hasLostClaim && addsUp && this.findings.evidence.isUsed(number) === undefined
    );
  }

  /** A damaged block keeps its bytes as they are found, unless they may be another file's. */
  private *judge(claim: Owned, skip: number, bytes: Buffer): Thread<void> {
    const { findings } = this;
    const { file } = claim;
    const block = claim.block + skip;
    const checked = yield* findings.evidence.weigh(block, bytes);
    const { trust } = checked;
    const what =
      `block ${block}, at byte ${(claim.index + skip) * findings.layout.blockSize} ` +
      `of the file,`;
    const isInDoubt = findings.doubts("lostCommit") || claim.isSuspect;
    if (trust === "mended") return findings.accept(checked, file.path, what);
    if (trust === "unverified" && !isInDoubt) {
      if (file.isLink) this.checkTarget({ ...claim, index: claim.index + skip }, [bytes]);
      findings.leaveUnverified(what, file.path);
      return findings.patch(block);
    }
    file.isDamaged = true;
    const mayBeOthers = trust === "foreign" || isInDoubt || findings.doubts("crashed");
    findings.report(
      `${what} fails its checksum${mayBeOthers ? ", and may hold another file's data" : ""}`,
      file.path,
    );
    if (!mayBeOthers && !findings.isShortOfRoom) return findings.patch(block);
    cut(findings, claim, skip);
    findings.unclaim(block);
    file.kept--;
  }

  private checkTarget({ file, index }: Owned, run: Buffer[]): void {
    const length = file.size - index * this.findings.layout.blockSize;
    if (!Buffer.concat(run).subarray(0, length).includes(0)) return;
    this.findings.report("is a link with an impossible target", file.path);
    file.isDamaged = true;
  }

  private conclude(file: File): void {
    const { findings } = this;
    const { number, path, links } = file;
    const dropNames = () => {
      for (const { parent, name } of file.names) findings.dropName(parent, name);
    };
    if (this.wasDeleted(file)) {
      dropNames();
      findings.rescued.delete(number);
      findings.orphans.delete(number);
      findings.unclaim(number);
      findings.inodeCount--;
      return;
    }
    if (file.kept !== file.blocks) findings.patchInode(number, { blocks: file.kept });
    const found = file.names.length + file.otherNames + Number(findings.rescued.has(number));
    if (found === 0) return;
    if (
      file.isLink &&
      file.kept > 0 &&
      file.kept < findings.shape.blocksFor(file.size) &&
      !file.isDamaged
    ) {
      findings.report("is a link with an impossible target", path);
      file.isDamaged = true;
    }
    // After a lost commit, a spare name may be that of an earlier file with this number.
    const hasOldName = found > links && findings.doubts("lostCommit");
    if (found !== links && !findings.rescued.has(number))
      findings.report(`has ${found} names, but counts ${links}`, path);
    const moves = file.isDamaged || hasOldName;
    if (moves) dropNames();
    if (moves && !findings.rescued.has(number)) findings.rescued.set(number, path);
    if (moves) findings.unverified.delete(path);
    if (moves || found !== links) findings.patchInode(number, { links: moves ? 1 : found });
    // What is left of a link's target would have holes, so it is saved as a plain file.
    if (file.isDamaged && file.isLink) findings.patchInode(number, { mode: TYPE.file | 0o600 });
    if (file.isDamaged) findings.damaged.add(number);
  }
}
