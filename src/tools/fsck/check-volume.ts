/** The passes of a check, and the ones that concern the volume as a whole. */
import type { Parts } from "../../core/parts.js";
import { readBlock } from "../../device/device.js";
import { hasBit, writeEmptyFreeMap } from "../../format/bitmap.js";
import { FLAG, isDirectory, ORPHAN_LINKS_AT, OrphanLinks } from "../../format/inode.js";
import { ROOT_INODE, SUPERBLOCK } from "../../format/layout.js";
import { isIntactSuperblock } from "../../format/superblock.js";
import { damaged, ignoring } from "../../os/errors.js";
import { TreeChecker } from "./check-tree.js";
import { Findings } from "./findings.js";

const quietly = async <T>(action: () => T | Promise<T>) =>
  (async () => action())().catch(ignoring("EIO"));

async function checkSuperblocks(findings: Findings): Promise<void> {
  const { device, layout } = findings.parts.store;
  for (const [block, name] of [
    [SUPERBLOCK, "superblock"],
    [layout.backupSuperblock, "backup superblock"],
  ] as const) {
    if (!isIntactSuperblock(await readBlock(device, block, layout.blockSize))) {
      findings.report(`the ${name}, block ${block}, is damaged`);
    }
  }
}

/** Claims the orphans that have no names. Returns the list, or undefined if it is broken. */
function followOrphans(findings: Findings, tree: TreeChecker): Promise<Set<number> | undefined> {
  const { store, inodes } = findings.parts;
  return findings.attempt("(the orphan list)", async () => {
    const listed = new Set<number>();
    for (let before = 0, number = store.summary.firstOrphan; number !== 0; ) {
      const { links } = await inodes.load(number);
      const { previous, next } = await store.cache.read(number, (data) =>
        OrphanLinks.read(data, ORPHAN_LINKS_AT),
      );
      if (previous !== before || listed.has(number))
        throw damaged(`it is broken at inode ${number}`);
      listed.add(number);
      if (links === 0 && number !== ROOT_INODE && !tree.hasReached(number)) {
        const checked = await tree.inodes.check(number, `(deleted inode ${number})`, false);
        if (checked && !findings.orphans.has(number)) markOrphan(findings, number);
      }
      [before, number] = [number, next];
    }
    return listed;
  });
}

function markOrphan(findings: Findings, number: number): void {
  findings.report(`inode ${number} is on the orphan list, but does not say so`);
  findings.orphans.add(number);
  findings.patchInode(number, (saved) =>
    Object.assign(saved, { flags: saved.flags | FLAG.orphan }),
  );
}

function checkOrphanList(findings: Findings, listed: Set<number> | undefined): void {
  const orphans = [...findings.orphans];
  if (listed?.size === orphans.length && orphans.every((number) => listed.has(number))) return;
  if (listed) findings.report("the orphan list does not hold just the orphans");
  findings.parts.store.summary.firstOrphan = orphans[0] ?? 0;
  for (const [index, number] of orphans.entries()) {
    const links = { previous: orphans[index - 1] ?? 0, next: orphans[index + 1] ?? 0 };
    findings.patch(number, (data) => OrphanLinks.write(data, ORPHAN_LINKS_AT, links));
  }
}

/** Finds inodes that the free map counts but no name leads to, and saves the topmost of them. */
async function checkLost(findings: Findings, tree: TreeChecker): Promise<void> {
  const { store, inodes, directories } = findings.parts;
  const { layout, cache, summary } = store;
  const files: number[] = [];
  const parentOf = new Map<number, number | undefined>();
  for (let group = 0; group < summary.initialisedGroups; group++) {
    const bits = await quietly(() =>
      cache.read(layout.freeMapBlock(group), (data) => Buffer.from(data)),
    );
    for (let block = layout.dataStart(group); bits && block < layout.groupEnd(group); block++) {
      if (!hasBit(bits, block % layout.groupSize) || hasBit(findings.claimed, block)) continue;
      const inode = await quietly(() => inodes.load(block));
      if (!inode || inode.links === 0) continue;
      if (isDirectory(inode)) parentOf.set(block, await quietly(() => directories.parentOf(inode)));
      else files.push(block);
    }
  }
  const topmost = [...parentOf.keys()].filter((number) => !parentOf.has(parentOf.get(number) ?? 0));
  for (const number of new Set([...topmost, ...parentOf.keys(), ...files])) {
    if (hasBit(findings.claimed, number)) continue;
    const path = `(lost inode ${number})`;
    findings.report("is in no directory", path);
    findings.rescued.set(number, undefined);
    if (!(await tree.checkFrom(number, path))) findings.rescued.delete(number);
  }
}

async function checkFreeMap(findings: Findings, isSummaryRead: boolean): Promise<void> {
  const { layout, cache, summary } = findings.parts.store;
  // What the tree has lost is sure to show here too, and would only bury the cause.
  const isNews = findings.problems.length === 0;
  const groups = Math.max(summary.initialisedGroups, layout.groupOf(findings.highestClaim) + 1);
  const fillExpected = (bits: Buffer, group: number): Buffer => {
    writeEmptyFreeMap(bits, layout, group);
    for (let at = 0; at < bits.length; at++)
      bits[at]! |= findings.claimed[group * bits.length + at]!;
    return bits;
  };
  for (let group = 0; group < groups; group++) {
    const block = layout.freeMapBlock(group);
    const expected = fillExpected(Buffer.alloc(layout.blockSize), group);
    const isRight = await findings.attempt(`(the free map of group ${group})`, () =>
      cache.read(block, (bits) => bits.equals(expected)),
    );
    if (isRight === false && isNews)
      findings.report(`the free map in block ${block} does not match what is in use`);
    if (!isRight) findings.rewrite(block, (bits) => fillExpected(bits, group));
  }
  const counts = {
    usedBlocks: findings.claimedCount,
    inodeCount: findings.inodeCount,
    initialisedGroups: groups,
  };
  for (const [name, count] of Object.entries(counts) as [keyof typeof counts, number][]) {
    if (isSummaryRead && isNews && summary[name] !== count) {
      findings.report(`the summary gives ${name} as ${summary[name]}, not ${count}`);
    }
    summary[name] = count;
  }
}

/** It leaves the right numbers in the store's summary, for a repair to commit. */
export async function checkVolume(
  parts: Parts,
  onProgress: (done: number, total: number) => void,
): Promise<Findings> {
  const { store } = parts;
  const findings = new Findings(parts, (done) => onProgress(done, store.summary.usedBlocks));
  await checkSuperblocks(findings);
  const logDamage = await store.journal.recover();
  if (logDamage) findings.report(`${logDamage}; that commit and the later ones are lost`);
  const isSummaryRead = await findings.attempt("(the summary)", () =>
    store.loadSummary().then(() => true),
  );

  const tree = new TreeChecker(findings);
  await tree.checkRoot();
  const listed = await followOrphans(findings, tree);
  await checkLost(findings, tree);
  tree.checkLinkCounts();
  checkOrphanList(findings, listed);
  await checkFreeMap(findings, isSummaryRead ?? false);
  return findings;
}
