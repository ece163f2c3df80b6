/**
 * Checks the B+ tree of one directory. Its entries are gathered from every leaf that can be read,
 * without the index, and the index must then lead to just those. An entry's key is the hash of its
 * name, so even in a damaged block each entry that is whole can be told.
 */

import { FsError } from "../../device/errors.js";
import {
  DirectoryNode,
  DOT,
  DOT_DOT,
  type Entry,
  isOrdinaryName,
  KEY,
} from "../../format/directory-node.js";
import { isInline, TYPE } from "../../format/inode.js";
import { firstKeyOf, KEYS_PER_HASH } from "../../format/name-hash.js";
import type { Thread } from "../../threads/thread.js";
import { claimsOf, type Examined } from "./check-inode.js";
import type { CheckedBlock } from "./evidence.js";
import type { Findings } from "./findings.js";

export interface Listing {
  /** Without `.` and `..`, and each name once. A doubtful one comes from a damaged block. */
  entries: (Entry & { isDoubtful?: true })[];
  /** What its `..` says. */
  parent: number | undefined;
  /** The blocks that it has claimed, beside its inode. */
  blocks: number[];
  isSound: boolean;
}

type Node = { level: number; entries: Listing["entries"] };

function hasOwnKey({ superblock }: Findings, { key, name }: Entry): boolean {
  return key - (key % KEYS_PER_HASH) === firstKeyOf(superblock.hashKey, name);
}

export function nodeIn(findings: Findings, checked: CheckedBlock, start: number): Node | undefined {
  if (checked.trust === "foreign" || checked.trust === "suspect") return undefined;
  try {
    const node = new DirectoryNode(checked.data, start);
    const entries = node.entries();
    const isForged = (entry: Entry) =>
      node.level === 0 && entry.key > KEY.dotDot && !hasOwnKey(findings, entry);
    // A blank block reads as an empty leaf, which only a checksum can vouch for.
    if (checked.trust === "unverified" && (entries.length === 0 || entries.some(isForged)))
      return undefined;
    return { level: node.level, entries };
  } catch (error) {
    if (!(error instanceof FsError)) throw error;
    return undefined;
  }
}

function salvage(findings: Findings, { data, trust }: CheckedBlock, start: number): Node {
  const found = trust === "foreign" ? [] : DirectoryNode.candidatesIn(data, start);
  const entries = found.filter((entry) => isOrdinaryName(entry.name) && hasOwnKey(findings, entry));
  return { level: 0, entries: entries.map((entry) => ({ ...entry, isDoubtful: true })) };
}

/** How many nodes lie under one that covers the keys [low, high); NaN if they are no tree. */
function sizeOfTree(
  nodes: Map<number, Node>,
  index: number,
  low: number,
  high: number,
  level?: number,
): number {
  const node = nodes.get(index);
  if (!node || node.level !== (level ?? node.level) || !nodes.delete(index)) return Number.NaN;
  const { entries } = node;
  const limitOf = (at: number) => entries[at + 1]?.key ?? high;
  if (entries.some(({ key }, at) => key < low || key >= limitOf(at))) return Number.NaN;
  if (node.level === 0) return 1;
  if (entries[0]!.key !== low || entries.some(({ name }) => name.length > 0)) return Number.NaN;
  return entries.reduce(
    (sum, { key, target }, at) => sum + sizeOfTree(nodes, target, key, limitOf(at), node.level - 1),
    1,
  );
}

function* readNodes(findings: Findings, examined: Examined, path: string, blocks: number[]) {
  const { shape, evidence } = findings;
  const { inode } = examined;
  const nodes = new Map<number, Node>();
  if (isInline(inode)) {
    const node = nodeIn(findings, examined, shape.bodyAt);
    if (!node || node.level > 0) findings.report("has entries that cannot be read", path);
    return nodes.set(0, node?.level === 0 ? node : salvage(findings, examined, shape.bodyAt));
  }
  const { list, edits } = yield* claimsOf(findings, examined, path);
  for (const { block: first, count, index, level, unwritten } of list) {
    for (let block = first; block < first + count; block++) {
      const objection = findings.objectionTo(block);
      if (objection) findings.report(objection, path);
      if (objection) continue;
      if (level === 0 && !unwritten && index + block - first < inode.size / shape.blockSize) {
        const checked = yield* evidence.read(block);
        const node = nodeIn(findings, checked, 0);
        nodes.set(index + block - first, node ?? salvage(findings, checked, 0));
        if (node) findings.accept(checked, path);
        else findings.reject(checked, `block ${block} is no part of a directory`, path);
        if (!node) continue;
      } else if (level === 0 && !unwritten) findings.accept(yield* evidence.read(block), path);
      findings.claim(block);
      blocks.push(block);
    }
  }
  for (const [holder, edit] of edits)
    if (holder === inode.number || blocks.includes(holder)) edit();
  return nodes;
}

/** `parent` is undefined for a directory that has none. */
export function* checkDirectory(
  findings: Findings,
  examined: Examined,
  path: string,
  parent: number | undefined,
): Thread<Listing> {
  const { inode } = examined;
  const blocks: number[] = [];
  const nodes = yield* readNodes(findings, examined, path, blocks);
  const leaves = [...nodes.values()].flatMap(({ level, entries }) => (level === 0 ? entries : []));
  const faults: string[] = [];

  const names = new Set<string>();
  const entries = leaves.filter((entry) => {
    if (entry.key === KEY.dot || entry.key === KEY.dotDot) return false;
    const isNew =
      isOrdinaryName(entry.name) && names.size < names.add(entry.name.toString("latin1")).size;
    const quoted = () => JSON.stringify(entry.name.toString());
    if (!isNew) faults.push(`holds the impossible or repeated name ${quoted()}`);
    else if (!hasOwnKey(findings, entry)) faults.push(`has ${quoted()} under the wrong hash`);
    return isNew;
  });
  const dots = [
    [KEY.dot, DOT, inode.number],
    [KEY.dotDot, DOT_DOT, parent],
  ] as const;
  const [, up] = dots.map(([key, name, target]) => {
    const entry = leaves.find((leaf) => leaf.key === key);
    const isRight =
      entry?.name.equals(name) &&
      entry.type === TYPE.directory &&
      entry.target === (target ?? entry.target);
    if (!isRight) faults.push(`has a missing or wrong "${name}"`);
    return entry?.target;
  });
  if (inode.entryCount !== entries.length)
    faults.push(`has ${entries.length} entries, but counts ${inode.entryCount}`);
  if (inode.blocks !== blocks.length)
    faults.push(`has ${blocks.length} blocks, but counts ${inode.blocks}`);
  if (sizeOfTree(nodes, 0, 0, KEY.end) !== inode.size / findings.shape.blockSize) {
    faults.push("has an index that does not lead to all its entries");
  }
  if (faults.length > 0) findings.report(faults[0]!, path);
  const isSound = faults.length === 0 && !entries.some((entry) => entry.isDoubtful);
  return { entries, parent: up, blocks, isSound };
}
