/**
 * Checks the B+ tree of one directory. Its entries are gathered from every leaf that can be read,
 * without the index, and the index must then lead to just those.
 */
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
import { damaged } from "../../os/errors.js";
import type { CheckedInode } from "./check-inode.js";
import type { Findings } from "./findings.js";

export interface CheckedIndex {
  /** Without `.` and `..`, and each name once. */
  entries: Entry[];
  isSound: boolean;
}

async function readNodes(findings: Findings, { inode, pointers }: CheckedInode, path: string) {
  const { cache, shape } = findings.parts.store;
  const count = inode.size / shape.blockSize;
  const blocks = isInline(inode)
    ? [inode.number]
    : pointers
        .filter(({ level, index, unwritten }) => level === 0 && index < count && !unwritten)
        .map(({ block }) => block);
  if (blocks.length < count) findings.report("lacks some of its blocks", path);
  const leaves: Entry[] = [];
  const children: number[] = [];
  for (const block of blocks) {
    await findings.attempt(path, () =>
      cache.read(block, (data) => {
        const node = new DirectoryNode(data, isInline(inode) ? shape.bodyAt : 0);
        const entries = node.entries();
        if (node.level === 0) leaves.push(...entries);
        else children.push(...entries.map(({ target }) => target));
        const isOdd = ({ key, name }: Entry, at: number) =>
          (at > 0 && key <= entries[at - 1]!.key) || (node.level > 0 && name.length > 0);
        if (entries.some(isOdd)) throw damaged(`block ${block} has directory entries out of order`);
      }),
    );
  }
  const isTree = children.sort((a, b) => a - b).every((child, at) => child === at + 1);
  return { leaves, isTree: isTree && children.length === count - 1 };
}

/** `parent` is undefined for a directory that has none. */
export async function checkIndex(
  findings: Findings,
  checked: CheckedInode,
  path: string,
  parent: number | undefined,
): Promise<CheckedIndex> {
  const { directories, store } = findings.parts;
  const { inode } = checked;
  const problemsBefore = findings.problems.length;
  const { leaves, isTree } = await readNodes(findings, checked, path);

  const names = new Set<string>();
  const entries = leaves.filter(({ key, name }) => {
    if (key === KEY.dot || key === KEY.dotDot) return false;
    const isNew = isOrdinaryName(name) && names.size < names.add(name.toString("latin1")).size;
    if (!isNew)
      findings.report(
        `holds the impossible or repeated name ${JSON.stringify(name.toString())}`,
        path,
      );
    else if (key - (key % KEYS_PER_HASH) !== firstKeyOf(store.journal.superblock.hashKey, name)) {
      findings.report(`has ${JSON.stringify(name.toString())} under the wrong hash`, path);
    }
    return isNew;
  });
  const isIntact = () => !checked.isDamaged && findings.problems.length === problemsBefore;
  if (!isIntact()) return { entries, isSound: false };

  for (const [key, name, target] of [
    [KEY.dot, DOT, inode.number],
    [KEY.dotDot, DOT_DOT, parent],
  ] as const) {
    const entry = leaves.find((leaf) => leaf.key === key);
    const isRight =
      entry?.name.equals(name) &&
      entry.type === TYPE.directory &&
      entry.target === (target ?? entry.target);
    if (!isRight) findings.report(`has a missing or wrong "${name}"`, path);
  }
  if (inode.entryCount !== entries.length) {
    findings.report(`has ${entries.length} entries, but counts ${inode.entryCount}`, path);
  }
  await findings.attempt(path, async () => {
    let reached = 0;
    if (isTree) await directories.scan(inode, 0, KEY.end, () => ++reached > 0);
    if (reached !== leaves.length)
      throw damaged("has an index that does not lead to all its entries");
  });
  return { entries, isSound: isIntact() };
}
