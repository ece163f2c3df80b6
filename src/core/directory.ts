/**
 * A directory, Pintos's `directory.c`: a file whose blocks are the nodes of a B+ tree, keyed by the
 * hash of the name. The root is block 0, or the inode's body while it fits there. `.` and `..` are
 * real entries, with the lowest keys.
 *
 * An entry keeps its key for life, so a key is a listing position that survives any change. Nodes
 * split but never merge; a directory gives its blocks back when it becomes empty. Each split leaves
 * a valid tree, so running out of space needs no undoing.
 *
 * The caller holds the directory's lock, and a transaction for any change.
 */

import type { Cache } from "../cache/cache.js";
import { damaged, FsError } from "../device/errors.js";
import {
  type Branch,
  branchTo,
  DirectoryNode,
  DOT,
  DOT_DOT,
  dotEntries,
  type Entry,
  entrySize,
  KEY,
  writeEmptyDirectory,
} from "../format/directory-node.js";
import { type Inode, isInline } from "../format/inode.js";
import type { Role } from "../format/layout.js";
import { firstKeyOf, KEYS_PER_HASH } from "../format/name-hash.js";
import { baseOf, isFrozen, SNAPSHOTS_INODE } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";
import type { Disk } from "./disk.js";
import type { BlockMap } from "./inode/block-map.js";
import type { InodeData } from "./inode/data.js";
import { frozenTarget, type SnapshotsDirectory } from "./snapshots/directory.js";

/** A node on the way from the root to a leaf. */
interface PathNode {
  parent: PathNode | undefined;
  block: number;
  /** Its entries are good until the next `yield*`; its level and its size stay. */
  node: DirectoryNode;
  /** The keys from here on belong to later nodes. */
  high: number;
}

/** The entry that has a name, or else the key that an entry with that name would get. */
export interface Place {
  entry: Entry | undefined;
  key: number;
}

const ROOT: Branch = { index: 0, low: 0, high: KEY.end };
const BRANCH_SIZE = entrySize(Buffer.alloc(0));

/** Passes over the keys that a name can have, until one has the name. It notes the first gap. */
class Search implements Place {
  entry: Entry | undefined = undefined;
  key: number;
  readonly end: number;

  constructor(
    hashKey: Buffer,
    private readonly name: Buffer,
  ) {
    const isDots = name.length <= 2 && (name.equals(DOT) || name.equals(DOT_DOT));
    this.key = isDots ? KEY.dot : firstKeyOf(hashKey, name);
    this.end = isDots ? KEY.dotDot + 1 : this.key + KEYS_PER_HASH;
  }

  within({ block, node, high }: PathNode, from: number): void {
    for (let at = node.seek(from), least = from; at < node.end; at = node.next(at)) {
      const key = node.keyAt(at);
      if (key >= this.end) return;
      if (key < least || key >= high) throw outOfOrder(block);
      this.entry = node.entryNamed(at, this.name);
      if (this.entry) return;
      if (key === this.key) this.key++;
      least = key + 1;
    }
  }

  result(): Place {
    if (this.entry) this.key = this.entry.key;
    else if (this.key === this.end) throw new FsError("ENOSPC");
    return this;
  }
}

export type NameWatcher = (event: "added" | "removed", directory: number, entry: Entry) => void;

export class Directories {
  /** Each is told of every entry that comes or goes. */
  readonly watchers: NameWatcher[] = [];

  constructor(
    private readonly disk: Disk,
    private readonly cache: Cache,
    private readonly map: BlockMap,
    private readonly data: InodeData,
    private readonly snapshots: SnapshotsDirectory,
  ) {}

  /** The entry that a name stands for in the root, where the root itself has none. */
  unlisted(name: Buffer, key: number): Entry | undefined {
    return this.snapshots.entryInRoot(name, key);
  }

  *initialise(directory: Inode, parent: number): Thread<void> {
    const data = yield* this.cache.update(directory.number, "inode", directory.number);
    writeEmptyDirectory(data, this.disk.shape, directory, parent);
  }

  /** Looks among the few keys that a name can have. */
  *lookup(directory: Inode, name: Buffer): Thread<Place> {
    const search = new Search(this.disk.superblock.hashKey, name);
    if (directory.number === SNAPSHOTS_INODE) {
      this.snapshots.scan(search.key, search.end, (entry) => {
        if (entry.name.equals(name)) search.entry = entry;
        return !search.entry;
      });
      return search.result();
    }
    for (let { key } = search; key < search.end && !search.entry; ) {
      const leaf = yield* this.leafFor(directory, key);
      search.within(leaf, key);
      key = leaf.high;
    }
    const { entry } = search;
    if (entry && isFrozen(directory.number)) entry.target = frozenTarget(directory.number, entry);
    return search.result();
  }

  tryLookup(directory: Inode, name: Buffer): Place | undefined {
    const leaf = this.tryLeaf(directory);
    if (!leaf) return undefined;
    const search = new Search(this.disk.superblock.hashKey, name);
    search.within(leaf, search.key);
    return search.result();
  }

  /** Visits the entries with keys in [from, to), in order, until `visit` returns false. */
  *scan(directory: Inode, from: number, to: number, visit: (entry: Entry) => boolean) {
    if (directory.number === SNAPSHOTS_INODE) return this.snapshots.scan(from, to, visit);
    const base = baseOf(directory.number);
    for (let key = from; key < to; ) {
      const { block, node, high } = yield* this.leafFor(directory, key);
      for (let at = node.seek(key); at < node.end && node.keyAt(at) < to; at = node.next(at)) {
        const entry = node.entryAt(at);
        if (entry.key < key || entry.key >= high) throw outOfOrder(block);
        if (base > 0) entry.target = frozenTarget(directory.number, entry);
        if (!visit(entry)) return;
        key = entry.key + 1;
      }
      key = high;
    }
  }

  /** The way down to the leaf for `key`. Levels must fall and ranges must nest. */
  private *leafFor(directory: Inode, key: number): Thread<PathNode> {
    let parent: PathNode | undefined;
    for (let { index, low, high } = ROOT; ; ) {
      const block = isInline(directory) ? directory.number : yield* this.blockOf(directory, index);
      const node =
        this.tryNode(directory, block, "read") ?? (yield* this.node(directory, block, "read"));
      const { level } = node;
      const branch = level > 0 ? node.branch(key) : undefined;
      const isAstray = branch && (node.firstKey !== low || branch.low > key || branch.high <= key);
      const expected = parent ? parent.node.level - 1 : isInline(directory) ? 0 : level;
      if (level !== expected || isAstray) throw outOfPlace(block);
      parent = { parent, block, node, high };
      if (!branch) return parent;
      ({ index, low } = branch);
      high = Math.min(high, branch.high);
    }
  }

  /** The only leaf of a live directory that is all in its inode. */
  private tryLeaf(directory: Inode): PathNode | undefined {
    const { number: block } = directory;
    const node = isInline(directory) && !isFrozen(block) && this.tryNode(directory, block, "read");
    if (!node) return undefined;
    if (node.level > 0) throw outOfPlace(block);
    return { parent: undefined, block, node, high: KEY.end };
  }

  *parentOf(directory: Inode): Thread<number> {
    const { entry } = yield* this.lookup(directory, DOT_DOT);
    if (!entry) throw damaged(`directory ${directory.number} has no ".."`);
    return entry.target;
  }

  /** Splits nodes until the leaf for a key has room for a name. */
  *leafWithRoom(directory: Inode, key: number, name: Buffer): Thread<PathNode> {
    for (;;) {
      const leaf = yield* this.leafFor(directory, key);
      if (leaf.node.freeBytes >= entrySize(name)) return leaf;
      yield* this.makeRoom(directory, leaf, key);
    }
  }

  /** Adds an entry at the key that `lookup` gave. */
  *add(directory: Inode, entry: Entry): Thread<void> {
    const { key, name } = entry;
    let leaf = this.tryLeaf(directory);
    if (!leaf || leaf.node.freeBytes < entrySize(name))
      leaf = yield* this.leafWithRoom(directory, key, name);
    const { block } = leaf;
    const node =
      this.tryNode(directory, block, "update") ?? (yield* this.node(directory, block, "update"));
    this.insert(directory, node, node.seek(entry.key), entry);
    directory.entryCount++;
  }

  *remove(directory: Inode, key: number): Thread<void> {
    const { node, at } = yield* this.editEntry(directory, key);
    this.cut(directory, node, at);
    directory.entryCount = Math.max(0, directory.entryCount - 1);
  }

  /** Makes an entry lead to another inode. It allocates nothing. */
  *redirect(directory: Inode, key: number, { target, type }: Pick<Entry, "target" | "type">) {
    const { node, at } = yield* this.editEntry(directory, key);
    const entry = node.entryAt(at);
    this.cut(directory, node, at);
    this.insert(directory, node, at, { ...entry, target, type });
  }

  /** Cuts an empty directory down to its root. The caller frees the blocks past its new size. */
  *collapse(directory: Inode): Thread<void> {
    const entries = dotEntries(directory.number, yield* this.parentOf(directory));
    yield* this.writeNode(directory, yield* this.blockOf(directory, 0), 0, entries);
    directory.size = this.disk.shape.blockSize;
  }

  /** Moves the root of an empty directory, its only block, back into the inode. */
  *moveIntoInode(directory: Inode): Thread<void> {
    const parent = yield* this.parentOf(directory);
    yield* this.map.releaseStep(directory, 0, 1);
    yield* this.initialise(directory, parent);
  }

  /** Adds a node at the end. A directory that is still shrinking may have a block there already. */
  *append(directory: Inode, level: number, entries: Entry[]): Thread<number> {
    const { blockSize, maxBlocks } = this.disk.shape;
    const index = directory.size / blockSize;
    if (index === maxBlocks) throw new FsError("ENOSPC");
    const block =
      (yield* this.map.find(directory, index, 1)).start ||
      (yield* this.map.allocate(directory, index, 1, "data")).start;
    yield* this.writeNode(directory, block, level, entries);
    directory.size += blockSize;
    return index;
  }

  private insert({ number }: Inode, node: DirectoryNode, at: number, entry: Entry): void {
    node.insert(at, entry);
    for (const watcher of this.watchers) watcher("added", number, entry);
  }

  private cut({ number }: Inode, node: DirectoryNode, at: number): void {
    for (const watcher of this.watchers) watcher("removed", number, node.entryAt(at));
    node.remove(at);
  }

  private *editEntry(directory: Inode, key: number) {
    const { block } = this.tryLeaf(directory) ?? (yield* this.leafFor(directory, key));
    const node =
      this.tryNode(directory, block, "update") ?? (yield* this.node(directory, block, "update"));
    const at = node.seek(key);
    if (at === node.end || node.keyAt(at) !== key) throw damaged(`block ${block} lacks an entry`);
    return { node, at };
  }

  /** One step towards room in a full leaf: splits the lowest node whose parent has room. */
  private *makeRoom(directory: Inode, leaf: PathNode, key: number): Thread<void> {
    let stop = leaf;
    while (stop.parent && stop.parent.node.freeBytes < BRANCH_SIZE) stop = stop.parent;
    if (stop.parent) yield* this.split(directory, stop.parent.block, stop, key);
    else if (isInline(directory)) yield* this.data.moveOutOfInode(directory);
    else {
      // The root's entries move to a new node, which becomes its only child.
      const root = yield* this.node(directory, stop.block, "read");
      const index = yield* this.append(directory, root.level, root.entries());
      yield* this.writeNode(directory, stop.block, root.level + 1, [branchTo(0, index)]);
    }
  }

  /** Moves the upper half of a node to a new one. A lone entry parts from `key` instead. */
  private *split(directory: Inode, parent: number, { block, node }: PathNode, key: number) {
    const { level } = node;
    const entries = (yield* this.node(directory, block, "read")).entries();
    if (entries.some((entry, at) => at > 0 && entry.key <= entries[at - 1]!.key))
      throw outOfOrder(block);
    const half = entries.reduce((sum, entry) => sum + entrySize(entry.name), 0) / 2;
    let keep = 1;
    for (let kept = entrySize(entries[0]!.name); keep < entries.length - 1 && kept < half; keep++) {
      kept += entrySize(entries[keep]!.name);
    }
    if (entries.length === 1 && key < entries[0]!.key) keep = 0;
    const boundary = entries[keep]?.key ?? key;

    const index = yield* this.append(directory, level, entries.slice(keep));
    yield* this.writeNode(directory, block, level, entries.slice(0, keep));
    const above = yield* this.node(directory, parent, "update");
    above.insert(above.seek(boundary), branchTo(boundary, index));
  }

  private *blockOf(directory: Inode, index: number): Thread<number> {
    const isWithin = index < directory.size / this.disk.shape.blockSize;
    const extent = isWithin ? yield* this.map.find(directory, index, 1) : undefined;
    if (extent?.kind === "data") return extent.start;
    throw damaged(`directory ${directory.number} lacks its block ${index}`);
  }

  /** The node is good until the caller's next `yield*`. */
  private *node(directory: Inode, block: number, access: "read" | "update") {
    const { number } = directory;
    return this.nodeIn(
      yield* this.cache.get(block, access, roleOf(number, block), number),
      block === number,
    );
  }

  private tryNode({ number }: Inode, block: number, access: "read" | "update") {
    const data = this.cache.tryGet(block, access, roleOf(number, block), number);
    return data && this.nodeIn(data, block === number);
  }

  private nodeIn(data: Buffer, isInode: boolean): DirectoryNode {
    return new DirectoryNode(data, isInode ? this.disk.shape.bodyAt : 0);
  }

  private *writeNode(directory: Inode, block: number, level: number, entries: Entry[]) {
    const data = yield* this.cache.overwrite(block, "directory", directory.number);
    DirectoryNode.write(data, level, entries);
  }
}

function roleOf(directory: number, block: number): Role {
  return block === directory ? "inode" : "directory";
}

function outOfPlace(block: number): FsError {
  return damaged(`block ${block} is out of place in its directory`);
}

function outOfOrder(block: number): FsError {
  return damaged(`block ${block} has directory entries out of order`);
}
