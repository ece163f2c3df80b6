/** Finds out which file each block belongs to, on a volume that nobody is changing. */

import { sortedEntries } from "../../api/tree.js";
import type { Run } from "../../core/free-map.js";
import type { Volume } from "../../core/volume.js";
import { damaged, FsError } from "../../device/errors.js";
import { type Inode, isDirectory, ORPHAN_LINKS_AT, OrphanLinks } from "../../format/inode.js";
import { LEVEL_ROLES, ROOT_INODE, type Role } from "../../format/layout.js";
import { type Pointer, walkPointers } from "../../format/pointers.js";
import { baseOf } from "../../format/snapshots.js";
import { type Thread, yieldToEventLoop } from "../../threads/thread.js";
import type { PointerNode } from "./data.js";
import type { SnapshotRole } from "./snapshot-blocks.js";

export interface OwnedRun extends Run {
  role: Role;
  /** For contents: which block of the file the first is. */
  index?: number;
  unwritten?: true;
}

/** One name of a file. Only its first has the inode and its blocks, unless that cannot be read. */
export interface Surveyed {
  number: number;
  /** 0 for the root, and for a file that is open but has no name. */
  parent: number;
  name: Buffer;
  inode?: Inode;
  pointers?: PointerNode[];
  runs?: OwnedRun[];
  error?: string;
}

const FILES_FOR_EACH_TURN = 256;

/** How every tool names a block. */
export function labelOf(role: Role | SnapshotRole | "free", path?: string): string {
  if (path === undefined) return role;
  return `${role === "directory" ? "directory block" : role} of ${path}`;
}

/** In a snapshot too, the blocks have the numbers that the pointers give. */
export function* pointerTree({ disk }: Volume, inode: Inode): Thread<PointerNode[]> {
  const { layout, shape } = disk;
  const { number } = inode;
  const top: PointerNode[] = [];
  const listIn = new Map([[number, top]]);
  const siblingsOf = ({ holder, block }: Pointer): PointerNode[] => {
    if (layout.isData(block) && !listIn.has(block)) return listIn.get(holder)!;
    throw damaged(`inode ${number} has a stray pointer to block ${block}`);
  };
  const enter = (pointer: Pointer): Thread<Buffer> => {
    const { index, block, level } = pointer;
    const children: PointerNode[] = [];
    siblingsOf(pointer).push({ index, block, level, children });
    listIn.set(block, children);
    return disk.readBlock(baseOf(number) + block, LEVEL_ROLES[level]!, number);
  };
  yield* walkPointers(
    shape,
    inode,
    yield* disk.readBlock(number, "inode", number),
    enter,
    (pointer) => {
      const { index, block, unwritten } = pointer;
      const last = siblingsOf(pointer).at(-1);
      const goesOn =
        last &&
        "count" in last &&
        last.index + last.count === index &&
        last.block + last.count === block;
      if (goesOn && !last.unwritten === !unwritten) last.count++;
      else siblingsOf(pointer).push({ index, block, count: 1, ...(unwritten && { unwritten }) });
    },
  );
  return top;
}

function runsIn(nodes: PointerNode[], contents: Role): OwnedRun[] {
  return nodes.flatMap((node): OwnedRun[] =>
    "count" in node
      ? [
          {
            start: node.block,
            count: node.count,
            role: contents,
            index: node.index,
            unwritten: node.unwritten,
          },
        ]
      : [
          { start: node.block, count: 1, role: LEVEL_ROLES[node.level]! },
          ...runsIn(node.children, contents),
        ],
  );
}

function* examine(volume: Volume, file: Surveyed, pending: Surveyed[]): Thread<void> {
  const inode = yield* volume.inodes.load(file.number);
  file.inode = inode;
  const base = baseOf(inode.number);
  file.runs = [{ start: inode.number - base, count: 1, role: "inode" }];
  const hasBlocks = inode.blocks > 0 || inode.xattrBytes > 0;
  file.pointers = hasBlocks ? yield* pointerTree(volume, inode) : [];
  file.runs = file.runs.concat(runsIn(file.pointers, isDirectory(inode) ? "directory" : "data"));
  for (const block of hasBlocks ? yield* volume.xattrs.blocksOf(inode) : []) {
    file.runs.push({ start: block - base, count: 1, role: "attributes" });
  }
  for (const { name, target } of isDirectory(inode)
    ? yield* sortedEntries(volume, inode.number)
    : []) {
    pending.push({ number: target, parent: inode.number, name });
  }
}

function* namelessOrphans({ disk, inodes }: Volume, into: Surveyed[]): Thread<void> {
  const seen = new Set([0]);
  for (let number = disk.summary.firstOrphan; !seen.has(number); ) {
    seen.add(number);
    const name = Buffer.from(`(deleted inode ${number})`);
    if ((yield* inodes.load(number)).links === 0) into.push({ number, parent: 0, name });
    number = OrphanLinks.read(yield* disk.readBlock(number, "inode", number), ORPHAN_LINKS_AT).next;
  }
}

/**
 * Breadth first, so that a directory comes before what it holds. Damage stops only one file. It
 * covers the live volume, or the snapshot whose root is `top`.
 */
export function* survey(
  volume: Volume,
  visit: (file: Surveyed) => void,
  top?: Surveyed,
): Thread<void> {
  const seen = new Set<number>();
  let level: Surveyed[] = [top ?? { number: ROOT_INODE, parent: 0, name: Buffer.from("/") }];
  try {
    if (!top) yield* namelessOrphans(volume, level);
  } catch (error) {
    if (!(error instanceof FsError)) throw error;
  }
  for (let next: Surveyed[] = []; level.length > 0; [level, next] = [next, []]) {
    for (let file = level.reverse().pop(); file; file = level.pop()) {
      try {
        if (seen.size < seen.add(file.number).size) yield* examine(volume, file, next);
      } catch (error) {
        if (!(error instanceof FsError) || error.code === "ESTALE") throw error;
        file.error = error.message;
      }
      visit(file);
      if (seen.size % FILES_FOR_EACH_TURN === 0) yield* yieldToEventLoop();
    }
  }
}

/** From an inode's number to a path of its. */
export class Paths {
  private readonly names = new Map<number, { parent: number; name: string; isGone?: true }[]>();

  add(number: number, parent: number, name: Buffer): void {
    const others = this.names.get(number)?.filter((known) => !known.isGone) ?? [];
    this.names.set(number, [...others, { parent, name: name.toString() }]);
  }

  /** The last name stays known, for the freeing that follows its removal. */
  remove(number: number, parent: number, name: Buffer): void {
    const names = this.names.get(number) ?? [];
    const at = names.findIndex(
      (known) => known.parent === parent && known.name === name.toString(),
    );
    if (at >= 0 && names.length > 1) names.splice(at, 1);
    else if (at >= 0) names[at]!.isGone = true;
  }

  forget(number: number): void {
    this.names.delete(number);
  }

  of(number: number): string {
    let path = "";
    for (let at = number, depth = 0; at !== ROOT_INODE; depth++) {
      const known = this.names.get(at)?.[0];
      if (!known || depth > this.names.size) return `(inode ${at})${path}`;
      if (known.parent === 0) return known.name + path;
      path = `/${known.name}${path}`;
      at = known.parent;
    }
    return path || "/";
  }
}
