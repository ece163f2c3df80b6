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

/** Follows the pointers that could be right, and notes the others. It claims nothing. */
export function* claimsOf(
  findings: Findings,
  { inode, data, trust }: Examined,
  path: string,
): Thread<Claims> {
  const { shape, layout, evidence } = findings;
  const claims: Claims = { list: [], isBroken: false, edits: [] };
  const suspects = new Set(trust === "suspect" ? [inode.number] : []);
  const entered = new Set<number>();
  const end = inode.flags & FLAG.orphan ? shape.maxBlocks : shape.blocksFor(inode.size);
  const refuse = (pointer: Pointer, message?: string): undefined => {
    // Noise in a block of pointers has been reported once, and would be a thousand times.
    if (message && !suspects.has(pointer.holder)) findings.report(message, path);
    claims.edits.push([pointer.holder, () => cut(findings, pointer)]);
    claims.isBroken = true;
  };
  const add = (pointer: Pointer): void => {
    const last = claims.list.at(-1);
    const goesOn =
      last?.holder === pointer.holder &&
      last.level + pointer.level === 0 &&
      last.unwritten === pointer.unwritten &&
      last.block + last.count === pointer.block &&
      last.index + last.count === pointer.index;
    const { holder, offset, block, unwritten, level, index } = pointer;
    const isSuspect = suspects.has(holder);
    if (goesOn) last.count++;
    else claims.list.push({ holder, offset, block, unwritten, level, index, count: 1, isSuspect });
  };

  function* enter(pointer: Pointer): Thread<Buffer | undefined> {
    const { block, holder } = pointer;
    const objection = entered.has(block)
      ? `block ${block} is claimed twice`
      : findings.objectionTo(block, suspects.has(holder));
    if (objection) return refuse(pointer, objection);
    entered.add(block);
    const checked = yield* evidence.read(block);
    if (checked.trust !== "verified") {
      const below = pointersIn(shape, block, checked.data, pointer);
      const sound = below.filter((next) => layout.isData(next.block)).length;
      if (checked.trust === "foreign" || isZero(checked.data) || sound <= below.length / 8) {
        findings.reject(checked, "", path);
        return refuse(pointer);
      }
      if (sound < below.length && checked.trust === "unverified") checked.trust = "suspect";
      if (checked.trust === "suspect") suspects.add(block);
      claims.edits.push([block, () => findings.accept(checked, path)]);
    }
    add(pointer);
    return checked.data;
  }

  yield* walkPointers(shape, inode, data, enter, (pointer) => {
    const { block, holder, unwritten, index } = pointer;
    const isPastEnd = !unwritten && index >= end;
    const objection = isPastEnd
      ? `block ${block} holds data past the end of the file`
      : findings.objectionTo(block, suspects.has(holder));
    if (objection) refuse(pointer, objection);
    else add(pointer);
  });
  return claims;
}
