/**
 * The self-contained page of `inspect --html`.
 *
 * Its size does not follow the volume's. The map has a fixed number of cells over the blocks in
 * use, pointers are kept as runs, and the tree is cut off at a fixed number of files.
 */
import { sortedEntries, Visited } from "../../api/tree.js";
import type { Store } from "../../core/store.js";
import type { Volume } from "../../core/volume.js";
import { hasBit } from "../../format/bitmap.js";
import { type Inode, isDirectory, isInline } from "../../format/inode.js";
import { LOG_START, ROOT_INODE, SUMMARY_BLOCK, SUPERBLOCK } from "../../format/layout.js";
import { errnoOf, reasonOf } from "../../os/errors.js";
import { readPackageFile } from "../package-file.js";
import { describeVolume, type PointerNode, pointerTree, typeName } from "./describe.js";

const KINDS = [
  "free",
  "superblock",
  "free map",
  "checksums",
  "log",
  "inode",
  "directory",
  "pointers",
  "data",
  "attributes",
] as const;
type Kind = (typeof KINDS)[number];

const MAX_CELLS = 8192;
const MAX_FILES = 100_000;

interface FileNode {
  name: string;
  inode: number;
  type?: string;
  size?: number;
  inline?: boolean;
  pointers?: PointerNode[];
  children?: FileNode[];
  /** How many children are left out. */
  omitted?: number;
  error?: string;
}

/** How many blocks of each kind each cell of the map has. Free is what is left over. */
class Tally {
  readonly blocksPerCell: number;
  readonly cells: number[][];

  constructor(readonly blocks: number) {
    this.blocksPerCell = 2 ** Math.max(0, Math.ceil(Math.log2(blocks / MAX_CELLS)));
    this.cells = Array.from({ length: Math.ceil(blocks / this.blocksPerCell) }, (_, cell) =>
      KINDS.map((kind) =>
        kind === "free" ? Math.min(this.blocksPerCell, blocks - cell * this.blocksPerCell) : 0,
      ),
    );
  }

  add(kind: Kind, start: number, count = 1): void {
    const end = Math.min(start + count, this.blocks);
    for (let block = start; block < end; ) {
      const cell = Math.floor(block / this.blocksPerCell);
      const share = Math.min(end, (cell + 1) * this.blocksPerCell) - block;
      this.cells[cell]![KINDS.indexOf(kind)]! += share;
      this.cells[cell]![0]! -= share;
      block += share;
    }
  }

  addPointers(nodes: PointerNode[], contents: Kind): void {
    for (const node of nodes) {
      if ("count" in node) this.add(contents, node.block, node.count);
      else {
        this.add("pointers", node.block);
        this.addPointers(node.children, contents);
      }
    }
  }
}

/**
 * The map ends a little after the last block in use, so that a small tree on a large volume shows.
 */
async function tallyOfFixedBlocks({ layout, summary, cache }: Store): Promise<Tally> {
  const lastGroup = summary.initialisedGroups - 1;
  let end = layout.groupEnd(lastGroup);
  await cache.read(layout.freeMapBlock(lastGroup), (bits) => {
    while (end > layout.dataStart(lastGroup) && !hasBit(bits, (end - 1) % layout.groupSize)) end--;
  });
  const tally = new Tally(Math.min(layout.blockCount, Math.ceil((end * 1.1) / 128) * 128));
  for (const block of [SUPERBLOCK, SUMMARY_BLOCK, layout.backupSuperblock])
    tally.add("superblock", block);
  tally.add("log", LOG_START, layout.logBlocks);
  for (let group = 0; group <= lastGroup; group++) {
    const freeMap = layout.freeMapBlock(group);
    tally.add("free map", freeMap);
    tally.add(
      "checksums",
      freeMap + 1,
      (group === 0 ? LOG_START : layout.dataStart(group)) - freeMap - 1,
    );
  }
  return tally;
}

/**
 * Breadth first, so that a tree which is cut off keeps its top. Every file is counted in the map.
 */
async function surveyTree(volume: Volume, tally: Tally): Promise<FileNode> {
  const root: FileNode = { name: "/", inode: ROOT_INODE };
  const visited = new Visited();
  const counted = new Set<number>();
  let listed = 0;
  const count = async (inode: Inode, pointers: PointerNode[]) => {
    if (counted.has(inode.number)) return;
    if (inode.links > 1) counted.add(inode.number);
    tally.add("inode", inode.number);
    tally.addPointers(pointers, isDirectory(inode) ? "directory" : "data");
    for (const block of await volume.xattrs.blocksOf(inode)) tally.add("attributes", block);
  };
  for (let level = [root]; level.length > 0; ) {
    const next: FileNode[] = [];
    for (const node of level) {
      try {
        const inode = await volume.inodes.load(node.inode);
        const pointers = await pointerTree(volume.store, inode);
        Object.assign(node, {
          type: typeName(inode),
          size: inode.size,
          inline: isInline(inode),
          pointers,
        });
        await count(inode, pointers);
        if (!isDirectory(inode)) continue;
        visited.enter(inode);
        const children = (await sortedEntries(volume, inode.number)).map(({ name, target }) => ({
          name: name.toString(),
          inode: target,
        }));
        for (const child of children) next.push(child);
        node.children = children.slice(0, Math.max(0, MAX_FILES - listed));
        node.omitted = children.length - node.children.length;
        listed += node.children.length;
      } catch (error) {
        if (!errnoOf(error)) throw error;
        node.error = reasonOf(error);
      }
    }
    level = next;
  }
  return root;
}

export async function renderPage(volume: Volume, name: string): Promise<string> {
  const tally = await tallyOfFixedBlocks(volume.store);
  const root = await surveyTree(volume, tally);
  const data = { name, volume: describeVolume(volume.store), kinds: KINDS, map: tally, root };
  const asset = (file: string) => readPackageFile(`src/tools/inspect/${file}`);
  // No name may close the element that holds it. The script shows names only as text.
  const json = JSON.stringify(data).replaceAll("<", "\\u003c");
  const parts: Record<string, string> = {
    style: `<style>${asset("page.css")}</style>`,
    data: `<script id="data" type="application/json">${json}</script>`,
    script: `<script type="module">${asset("viewer.js")}</script>`,
  };
  return asset("page.html").replace(/<!-- (\w+) -->/g, (_, part) => parts[part]!);
}
