/** The passes of a check, and the ones that concern the volume as a whole. */

import { blockBuffers, isZero } from "../../device/device.js";
import { compareTimes } from "../../encoding/time.js";
import { hasBit, writeEmptyFreeMap } from "../../format/bitmap.js";
import {
  FLAG,
  INODE_MAGIC,
  type Inode,
  InodeFields,
  isDirectory,
  ORPHAN_LINKS_AT,
  OrphanLinks,
} from "../../format/inode.js";
import { ROOT_INODE, SUMMARY_BLOCK } from "../../format/layout.js";
import { isSoundSummary, type Summary, SummaryFields } from "../../format/summary.js";
import type { Thread } from "../../threads/thread.js";
import { writeEmptyRoot } from "../mkfs.js";
import { checkDirectory } from "./check-directory.js";
import { FileChecker } from "./check-files.js";
import { admit, examine } from "./check-inode.js";
import { TreeChecker } from "./check-tree.js";
import { type CheckedBlock, looksLikeFreeMap, SCAN_BLOCKS } from "./evidence.js";
import type { Findings } from "./findings.js";

const isDamaged = ({ trust }: CheckedBlock) => trust === "suspect" || trust === "foreign";

function* readSummary(findings: Findings): Thread<Summary | undefined> {
  const checked = yield* findings.evidence.read(SUMMARY_BLOCK);
  const summary = SummaryFields.read(checked.data, 0);
  const isSound =
    isSoundSummary(summary, findings.layout) &&
    (checked.trust === "verified" || isZero(checked.data.subarray(SummaryFields.size)));
  if (isSound && !isDamaged(checked)) findings.accept(checked, "(the summary)");
  else findings.reject(checked, `block ${SUMMARY_BLOCK} holds impossible counts`, "(the summary)");
  return isSound && !isDamaged(checked) ? summary : undefined;
}

/** Groups are taken into use in order, and one that is has a free map and some checksums. */
function* countGroups({ evidence, layout }: Findings): Thread<number> {
  let count = 1;
  let last = 0;
  for (let group = 1; group < Math.min(layout.groupCount, count + 2); group++) {
    const [bits, checksums] = yield* evidence.raw(
      layout.freeMapBlock(group),
      blockBuffers(2, layout.blockSize),
    );
    if (looksLikeFreeMap(bits!, layout, group)) count = group + 1;
    else if (group === count && !isZero(checksums!)) last = group;
  }
  // The last may have lost its map.
  return last === count ? count + 1 : count;
}

function* readFreeMaps(findings: Findings, groups: number): Thread<void> {
  const { evidence, layout } = findings;
  const maps: (Buffer | undefined)[] = [];
  evidence.freeMaps.length = groups;
  for (let group = 0; group < groups; group++) {
    const checked = yield* evidence.read(layout.freeMapBlock(group));
    const isSound = !isDamaged(checked) && looksLikeFreeMap(checked.data, layout, group);
    const path = `(the free map of group ${group})`;
    if (isSound) findings.accept(checked, path);
    else
      findings.report(
        `block ${checked.block} ` +
          `${checked.trust === "verified" ? "is no free map" : "fails its checksum"}`,
        path,
      );
    maps.push(isSound ? checked.data : undefined);
  }
  for (const [group, bits] of maps.entries()) evidence.freeMaps[group] = bits;
  evidence.reconsider();
}

function* checkRoot(findings: Findings, tree: TreeChecker): Thread<void> {
  const root = yield* examine(findings, ROOT_INODE);
  if (!root.fault && isDirectory(root.inode)) return yield* tree.checkFrom(root, "/", false);
  const { shape, superblock } = findings;
  findings.reject(root, root.fault ?? "the root is not a directory", "/");
  findings.patch(ROOT_INODE, (data) =>
    writeEmptyRoot(data.fill(0), shape, superblock.created, findings.evidence.environment.owner()),
  );
  findings.inodeCount++;
  tree.hasLostNames = true;
}

/** Claims the orphans that have no names. Returns the list, or undefined if it is broken. */
function* followOrphans(findings: Findings, tree: TreeChecker, files: FileChecker, first: number) {
  const listed = new Set<number>();
  for (let before = 0, number = first; number !== 0; ) {
    const examined = findings.layout.canBeInode(number)
      ? yield* examine(findings, number)
      : undefined;
    const links = examined && OrphanLinks.read(examined.data, ORPHAN_LINKS_AT);
    const isNameless =
      examined?.inode.links === 0 && number !== ROOT_INODE && !tree.hasReached(number);
    const isUnfit =
      isNameless && (!(examined.inode.flags & FLAG.orphan) || findings.objectionTo(number));
    if (
      !examined ||
      examined.fault ||
      links?.previous !== before ||
      listed.has(number) ||
      isUnfit
    ) {
      return void findings.report(`it is broken at inode ${number}`, "(the orphan list)");
    }
    if (isNameless) {
      const path = `(deleted inode ${number})`;
      yield* admit(findings, examined, path);
      yield* files.add(examined, path, undefined, false);
    }
    listed.add(number);
    [before, number] = [number, links.next];
  }
  return listed;
}

/** Returns the first orphan. */
function checkOrphanList(findings: Findings, listed: Set<number> | undefined): number {
  const orphans = [...findings.orphans];
  if (listed?.size === orphans.length && orphans.every((number) => listed.has(number)))
    return [...listed][0] ?? 0;
  if (listed) findings.report("the orphan list does not hold just the orphans");
  for (const [index, number] of orphans.entries()) {
    const links = { previous: orphans[index - 1] ?? 0, next: orphans[index + 1] ?? 0 };
    findings.patch(number, (data) => OrphanLinks.write(data, ORPHAN_LINKS_AT, links));
  }
  return orphans[0] ?? 0;
}

/**
 * The inodes in blocks that may be in use, but that nothing has claimed. They identify themselves.
 */
function* strayInodes(
  findings: Findings,
  files: FileChecker,
  hasLostNames: boolean,
): Thread<Inode[]> {
  const { evidence, layout, claimed, superblock } = findings;
  const isGuessing = hasLostNames && evidence.freeMaps.includes(undefined);
  const isLeftBehind = isGuessing ? yield* evidence.kept.leftBehind() : () => false;
  const isStray = (block: number) =>
    !hasBit(claimed, block) &&
    !hasBit(files.wanted, block) &&
    (evidence.isUsed(block) ?? hasLostNames);
  const buffers = blockBuffers(SCAN_BLOCKS, layout.blockSize);
  const strays: Inode[] = [];
  for (let group = 0; group < evidence.freeMaps.length; group++) {
    for (const [first, count] of evidence.runsIn(group, isStray)) {
      for (const [index, data] of (yield* evidence.raw(first, buffers.slice(0, count))).entries()) {
        const { magic, number } = InodeFields.read(data, 0);
        if (magic !== INODE_MAGIC && number !== first + index) continue;
        const { inode, fault } = yield* examine(findings, first + index);
        // A device that was formatted again still has the inodes of its earlier volume.
        const isOurs =
          evidence.isUsed(inode.number) || compareTimes(inode.birthtime, superblock.created) >= 0;
        if (!fault && inode.links > 0 && isOurs) strays.push(inode);
      }
    }
  }
  const taken = strays.filter(({ number }) => evidence.isUsed(number) || !isLeftBehind(number));
  const left = strays.length - taken.length;
  if (left > 0) {
    const remedy = "they may have been deleted, so copy back what is missing";
    findings.report(`${left} inodes with no name are left to the snapshots; ${remedy}`);
  }
  return taken;
}

/** Saves the topmost of the inodes that no name leads to, with all beneath them. */
function* checkLost(findings: Findings, tree: TreeChecker, files: FileChecker): Thread<void> {
  const strays = yield* strayInodes(findings, files, tree.hasLostNames);
  const parentOf = new Map<number, number | undefined>();
  for (const { number } of strays.filter(isDirectory)) {
    const aside = findings.aside();
    const { parent, blocks } = yield* checkDirectory(
      aside,
      yield* examine(aside, number),
      "",
      undefined,
    );
    for (const block of blocks) aside.unclaim(block);
    parentOf.set(number, parent);
  }
  const rank = ({ number }: Inode) =>
    !parentOf.has(number) ? 2 : Number(parentOf.has(parentOf.get(number) ?? 0));
  for (const { number } of strays.sort(
    (a, b) => rank(a) - rank(b) || compareTimes(b.ctime, a.ctime),
  )) {
    if (hasBit(findings.claimed, number)) continue;
    const path = `(lost inode ${number})`;
    findings.report("is in no directory", path);
    findings.rescued.set(number, undefined);
    yield* tree.checkFrom(yield* examine(findings, number), path, true);
  }
}

function checkCounts(findings: Findings, summary: Summary | undefined, firstOrphan: number): void {
  const { layout, evidence, claimed } = findings;
  // What the tree has lost is sure to show here too, and would only bury the cause.
  const isNews = findings.problems.length === 0;
  const groups = Math.max(evidence.freeMaps.length, layout.groupOf(findings.highestClaim) + 1);
  for (let group = 0; group < groups; group++) {
    const block = layout.freeMapBlock(group);
    const expected = Buffer.alloc(layout.blockSize);
    writeEmptyFreeMap(expected, layout, group);
    for (let at = 0; at < expected.length; at++)
      expected[at]! |= claimed[group * expected.length + at]!;
    if (evidence.freeMaps[group]?.equals(expected)) continue;
    if (isNews) findings.report(`the free map in block ${block} does not match what is in use`);
    findings.patch(block, (bits) => bits.set(expected));
  }
  const counts = {
    usedBlocks: findings.claimedCount,
    inodeCount: findings.inodeCount,
    initialisedGroups: groups,
  };
  for (const [name, count] of Object.entries(counts) as [keyof typeof counts, number][]) {
    if (isNews && summary && summary[name] !== count)
      findings.report(`the summary gives ${name} as ${summary[name]}, not ${count}`);
  }
  const nextGeneration = Math.max(findings.nextGeneration, summary?.nextGeneration ?? 0) % 2 ** 32;
  const right = { ...counts, firstOrphan, nextGeneration, searchStart: layout.dataStart(0) };
  findings.patch(SUMMARY_BLOCK, (data) => SummaryFields.write(data.fill(0), 0, right));
}

/** Returns false if it has added to `disputed`. The check must then be made anew. */
export function* checkVolume(
  findings: Findings,
  disputed: Set<number>,
  onProgress: (done: number, total: number) => void,
): Thread<boolean> {
  const summary = yield* readSummary(findings);
  // After a lost commit the summary may be older than the groups.
  const isCurrent = summary && !findings.doubts("lostCommit");
  const groups = isCurrent ? 1 : yield* countGroups(findings);
  yield* readFreeMaps(findings, Math.max(groups, summary?.initialisedGroups ?? 1));
  const files = new FileChecker(findings, disputed);
  let swept = 0;
  // Each block is met twice: in the sweep, and in the tree.
  const show = (newlySwept = 0) => {
    swept += newlySwept;
    const done = Math.floor((swept + findings.claimedCount + files.soundCount) / 2);
    onProgress(done, Math.max(done, summary?.usedBlocks ?? swept));
  };
  yield* findings.evidence.sweep(show);
  const tree = new TreeChecker(findings, files, show);
  yield* checkRoot(findings, tree);
  const listed = summary && (yield* followOrphans(findings, tree, files, summary.firstOrphan));
  yield* checkLost(findings, tree, files);
  if (!files.claimSound()) return false;
  yield* files.finish();
  tree.finish();
  checkCounts(findings, summary, checkOrphanList(findings, listed));
  return true;
}
