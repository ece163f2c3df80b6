/**
 * Reads one inode for a check: its fields, its extended attributes, and what its pointers claim.
 */
import { isZero } from "../../device/device.js";
import { Acl, isAclName } from "../../format/acl.js";
import { FLAG, type Inode, InodeFields, POINTER_SIZE, XATTRS_AT } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { type Pointer, pointersIn, walkPointers } from "../../format/pointers.js";
import { READ_ONLY_FEATURE } from "../../format/superblock.js";
import { decodeXattrs } from "../../format/xattr-list.js";
import type { Thread } from "../../threads/thread.js";
import type { CheckedBlock } from "./evidence.js";
import type { Findings } from "./findings.js";

export interface Examined extends CheckedBlock {
  inode: Inode;
  /** Why it is no inode, if it is none. */
  fault: string | undefined;
}

/** Consecutive pointers in one block, to consecutive blocks. */
export interface Claim extends Pointer {
  count: number;
  /** Whether the block that holds them is damaged. */
  isSuspect: boolean;
}

export interface Claims {
  list: Claim[];
  /** Whether some pointers are known to be lost. */
  isBroken: boolean;
  /** What to do to a block that holds pointers, if it turns out to be this inode's. */
  edits: [holder: number, edit: () => void][];
}

const GROUP_RIGHTS = 0o070;

export function* examine(
  { evidence, shape, layout }: Findings,
  number: number,
  into?: Buffer,
): Thread<Examined> {
  const { data, trust } = yield* evidence.read(number, into);
  const inode = InodeFields.read(data, 0);
  const fault =
    shape.faultOf(inode, number) ??
    (inode.blocks > layout.dataBlocks ? "claims too many blocks" : undefined);
  return { block: number, data, trust, inode, fault: fault && `block ${number} ${fault}` };
}

/** Counts a sound inode as one of the volume's. */
export function* admit(findings: Findings, examined: Examined, path: string): Thread<void> {
  const { number, flags, generation, xattrBytes } = examined.inode;
  findings.accept(examined, path);
  if (number !== ROOT_INODE) findings.claim(number);
  findings.inodeCount++;
  findings.nextGeneration = Math.max(findings.nextGeneration, generation + 1);
  if (flags & FLAG.orphan) findings.orphans.add(number);
  if (xattrBytes === 0 || (yield* hasSoundXattrs(findings, examined, path))) return;
  findings.patchInode(number, (saved) => {
    saved.xattrBytes = 0;
    // The group's bits may have been the mask of an access list, and wider than its own rights.
    if (findings.superblock.readOnlyFeatures & READ_ONLY_FEATURE.acls) saved.mode &= ~GROUP_RIGHTS;
  });
}

function* hasSoundXattrs(
  findings: Findings,
  { inode, data, trust }: Examined,
  path: string,
): Thread<boolean> {
  const refuse = (message: string) =>
    Boolean(findings.report(`${message}; its extended attributes are lost`, path));
  const blocks = findings.shape.xattrPointers(inode, data);
  const exhibits: CheckedBlock[] = [];
  for (const [index, block] of blocks.entries()) {
    const objection =
      blocks.indexOf(block) < index
        ? `block ${block} is claimed twice`
        : findings.objectionTo(block, trust === "suspect");
    if (objection) return refuse(objection);
    const checked = yield* findings.evidence.read(block);
    if (checked.trust === "suspect" || checked.trust === "foreign")
      return refuse(`block ${block} fails its checksum`);
    exhibits.push(checked);
  }
  try {
    const whole =
      blocks.length > 0 ? Buffer.concat(exhibits.map((one) => one.data)) : data.subarray(XATTRS_AT);
    checkAcls(decodeXattrs(whole.subarray(0, inode.xattrBytes)));
  } catch (error) {
    return refuse((error as Error).message);
  }
  for (const checked of exhibits) {
    findings.accept(checked, path);
    findings.claim(checked.block);
  }
  return true;
}

function checkAcls(list: ReturnType<typeof decodeXattrs>): Acl[] {
  return list.filter(({ name }) => isAclName(name)).map(({ value }) => new Acl(value));
}

/** Turns `count` pointers, from the `skip`th of a claim on, into a hole. */
export function cut(findings: Findings, { holder, offset }: Pointer, skip = 0, count = 1): void {
  const at = offset + skip * POINTER_SIZE;
  findings.patch(holder, (data) => data.fill(0, at, at + count * POINTER_SIZE));
}

class ClaimCollector {
  readonly claims: Claims = { list: [], isBroken: false, edits: [] };
  readonly suspects = new Set<number>();
  private readonly entered = new Set<number>();

  constructor(
    private readonly findings: Findings,
    private readonly path: string,
    /** The first block of the file that must hold no data. */
    private readonly end: number,
  ) {}

  *enter(pointer: Pointer): Thread<Buffer | undefined> {
    const { findings, path, suspects } = this;
    const { shape, layout, evidence } = findings;
    const { block, holder } = pointer;
    const objection = this.entered.has(block)
      ? `block ${block} is claimed twice`
      : findings.objectionTo(block, suspects.has(holder));
    if (objection) return this.refuse(pointer, objection);
    this.entered.add(block);
    const checked = yield* evidence.read(block);
    if (checked.trust !== "verified") {
      const below = pointersIn(shape, block, checked.data, pointer);
      const sound = below.filter((next) => layout.isData(next.block)).length;
      if (checked.trust === "foreign" || isZero(checked.data) || sound <= below.length / 8) {
        findings.reject(checked, "", path);
        return this.refuse(pointer);
      }
      if (sound < below.length && checked.trust === "unverified") checked.trust = "suspect";
      if (checked.trust === "suspect") suspects.add(block);
      this.claims.edits.push([block, () => findings.accept(checked, path)]);
    }
    this.add(pointer);
    return checked.data;
  }

  visitContents(pointer: Pointer): void {
    const { block, holder, unwritten, index } = pointer;
    const isPastEnd = !unwritten && index >= this.end;
    const objection = isPastEnd
      ? `block ${block} holds data past the end of the file`
      : this.findings.objectionTo(block, this.suspects.has(holder));
    if (objection) this.refuse(pointer, objection);
    else this.add(pointer);
  }

  private refuse(pointer: Pointer, message?: string): undefined {
    const { findings, claims } = this;
    // Noise in a block of pointers has been reported once, and would be a thousand times.
    if (message && !this.suspects.has(pointer.holder)) findings.report(message, this.path);
    claims.edits.push([pointer.holder, () => cut(findings, pointer)]);
    claims.isBroken = true;
  }

  private add({ holder, offset, block, unwritten, level, index }: Pointer): void {
    const { list } = this.claims;
    const last = list.at(-1);
    const goesOn =
      last?.holder === holder &&
      last.level + level === 0 &&
      last.unwritten === unwritten &&
      last.block + last.count === block &&
      last.index + last.count === index;
    const isSuspect = this.suspects.has(holder);
    if (goesOn) last.count++;
    else list.push({ holder, offset, block, unwritten, level, index, count: 1, isSuspect });
  }
}

/** Follows the pointers that could be right, and notes the others. It claims nothing. */
export function* claimsOf(
  findings: Findings,
  { inode, data, trust }: Examined,
  path: string,
): Thread<Claims> {
  const { shape } = findings;
  const end = inode.flags & FLAG.orphan ? shape.maxBlocks : shape.blocksFor(inode.size);
  const collector = new ClaimCollector(findings, path, end);
  if (trust === "suspect") collector.suspects.add(inode.number);
  yield* walkPointers(
    shape,
    inode,
    data,
    (pointer) => collector.enter(pointer),
    (pointer) => collector.visitContents(pointer),
  );
  return collector.claims;
}
