/**
 * A directory: a file whose blocks are the nodes of a B+ tree, keyed by the hash of the name. The
 * root is block 0, or the inode's body while it fits there. `.` and `..` are real entries, with the
 * lowest keys.
 *
 * An entry keeps its key for life, so a key is a listing position that survives any change. Nodes
 * split but never merge; a directory gives its blocks back when it becomes empty. Each split leaves
 * a valid tree, so running out of space needs no undoing.
 *
 * The caller holds the directory's lock, and a transaction for any change.
 */
import {
  branchTo,
  DirectoryNode,
  DOT,
  DOT_DOT,
  type Entry,
  entrySize,
  KEY,
} from "../format/directory-node.js";
import { FLAG, type Inode, type InodeShape, isInline, TYPE } from "../format/inode.js";
import { firstKeyOf, KEYS_PER_HASH } from "../format/name-hash.js";
import { damaged, FsError } from "../os/errors.js";
import type { BlockMap } from "./block-map.js";
import type { Contents } from "./contents.js";
import type { Store } from "./store.js";

/** A node on the way from the root to a leaf. */
interface Stop {
  block: number;
  freeBytes: number;
  /** The keys from here on belong to later nodes. */
  high: number;
}

/** The entry that has a name, or else the key that an entry with that name would get. */
export interface Place {
  entry: Entry | undefined;
  key: number;
}

const BRANCH_SIZE = entrySize(Buffer.alloc(0));

/** Makes the block of an inode that has no other blocks an empty directory. */
export function writeEmptyDirectory(data: Buffer, shape: InodeShape, inode: Inode, parent: number) {
  DirectoryNode.write(data.subarray(shape.bodyAt), 0, dotEntries(inode.number, parent));
  inode.flags |= FLAG.inline;
  inode.size = shape.blockSize;
  inode.entryCount = 0;
}

function dotEntries(self: number, parent: number): Entry[] {
  return [
    { key: KEY.dot, target: self, type: TYPE.directory, name: DOT },
    { key: KEY.dotDot, target: parent, type: TYPE.directory, name: DOT_DOT },
  ];
}

export class Directories {
  constructor(
    private readonly store: Store,
    private readonly map: BlockMap,
    private readonly contents: Contents,
  ) {}

  async initialise(directory: Inode, parent: number): Promise<void> {
    const { cache, shape } = this.store;
    await cache.update(directory.number, (data) =>
      writeEmptyDirectory(data, shape, directory, parent),
    );
  }

  async locate(directory: Inode, name: Buffer): Promise<Place> {
    let first = firstKeyOf(this.store.journal.superblock.hashKey, name);
    let end = first + KEYS_PER_HASH;
    if (name.length <= 2 && (name.equals(DOT) || name.equals(DOT_DOT))) {
      first = KEY.dot;
      end = KEY.dotDot + 1;
    }
    const place: Place = { entry: undefined, key: first };
    await this.scan(directory, first, end, (entry) => {
      if (entry.key === place.key) place.key++;
      if (entry.name.equals(name)) place.entry = entry;
      return !place.entry;
    });
    if (place.entry) place.key = place.entry.key;
    else if (place.key === end) throw new FsError("ENOSPC");
    return place;
  }

  async parentOf(directory: Inode): Promise<number> {
    const { entry } = await this.locate(directory, DOT_DOT);
    if (!entry) throw damaged(`directory ${directory.number} has no ".."`);
    return entry.target;
  }

  /** Visits the entries with keys in [from, to), in order, until `visit` returns false. */
  async scan(directory: Inode, from: number, to: number, visit: (entry: Entry) => boolean) {
    for (let key = from; key < to; ) {
      const { block, high } = (await this.descend(directory, key)).at(-1)!;
      const goOn = await this.store.cache.read(block, (data) => {
        const node = this.nodeIn(directory, data);
        for (let at = node.seek(key); at < node.end && node.keyAt(at) < to; at = node.next(at)) {
          if (node.keyAt(at) < key || node.keyAt(at) >= high) {
            throw damaged(`block ${block} has directory entries out of order`);
          }
          key = node.keyAt(at) + 1;
          if (!visit(node.entryAt(at))) return false;
        }
        return true;
      });
      if (!goOn) return;
      key = high;
    }
  }

  /** Adds an entry at the key that `locate` gave. */
  async insert(directory: Inode, entry: Entry): Promise<void> {
    let path = await this.descend(directory, entry.key);
    while (path.at(-1)!.freeBytes < entrySize(entry.name)) {
      // Split the lowest node whose parent can take one more child.
      let depth = path.length - 1;
      while (depth > 0 && path[depth - 1]!.freeBytes < BRANCH_SIZE) depth--;
      if (depth > 0)
        await this.split(directory, path[depth - 1]!.block, path[depth]!.block, entry.key);
      else if (isInline(directory)) await this.contents.moveOutOfInode(directory);
      else await this.deepen(directory, path[0]!.block);
      path = await this.descend(directory, entry.key);
    }
    await this.change(directory, path.at(-1)!.block, (node) =>
      node.insert(node.seek(entry.key), entry),
    );
    directory.entryCount++;
  }

  async remove(directory: Inode, key: number): Promise<void> {
    await this.changeEntry(directory, key, (node, at) => node.remove(at));
    directory.entryCount = Math.max(0, directory.entryCount - 1);
  }

  /** Makes an entry lead to another inode. It allocates nothing. */
  redirect(directory: Inode, key: number, { target, type }: Pick<Entry, "target" | "type">) {
    return this.changeEntry(directory, key, (node, at) => {
      const entry = node.entryAt(at);
      node.remove(at);
      node.insert(at, { ...entry, target, type });
    });
  }

  /** Cuts an empty directory down to its root. The caller frees the blocks past its new size. */
  async collapse(directory: Inode): Promise<void> {
    const entries = dotEntries(directory.number, await this.parentOf(directory));
    const root = await this.blockOf(directory, 0);
    await this.store.cache.overwrite(root, (data) => DirectoryNode.write(data, 0, entries));
    directory.size = this.store.shape.blockSize;
  }

  /** Moves the root of an empty directory, its only block, back into the inode. */
  async moveIntoInode(directory: Inode): Promise<void> {
    const parent = await this.parentOf(directory);
    await this.map.releaseStep(directory, 0, 1);
    await this.initialise(directory, parent);
  }

  private async changeEntry(
    directory: Inode,
    key: number,
    edit: (node: DirectoryNode, at: number) => void,
  ) {
    const { block } = (await this.descend(directory, key)).at(-1)!;
    await this.change(directory, block, (node) => {
      const at = node.seek(key);
      if (at === node.end || node.keyAt(at) !== key) throw damaged(`block ${block} lacks an entry`);
      edit(node, at);
    });
  }

  /** Moves the upper half of a node to a new one. A lone entry parts from `key` instead. */
  private async split(directory: Inode, parent: number, block: number, key: number) {
    const { cache } = this.store;
    const { level, entries } = await this.readNode(block);
    let keep = 1;
    let keptBytes = entrySize(entries[0]!.name);
    const total = entries.reduce((sum, entry) => sum + entrySize(entry.name), 0);
    while (keep < entries.length - 1 && keptBytes < total / 2)
      keptBytes += entrySize(entries[keep++]!.name);
    if (entries.length === 1 && key < entries[0]!.key) keep = 0;
    if (entries.some((entry, index) => index > 0 && entry.key <= entries[index - 1]!.key)) {
      throw damaged(`block ${block} has directory entries out of order`);
    }
    const boundary = entries[keep]?.key ?? key;

    const index = await this.append(directory, level, entries.slice(keep));
    await cache.overwrite(block, (data) =>
      DirectoryNode.write(data, level, entries.slice(0, keep)),
    );
    await this.change(directory, parent, (node) =>
      node.insert(node.seek(boundary), branchTo(boundary, index)),
    );
  }

  /** Moves the root's entries to a new node, which becomes its only child. */
  private async deepen(directory: Inode, root: number): Promise<void> {
    const { level, entries } = await this.readNode(root);
    const index = await this.append(directory, level, entries);
    await this.store.cache.overwrite(root, (data) =>
      DirectoryNode.write(data, level + 1, [branchTo(0, index)]),
    );
  }

  private readNode(block: number) {
    return this.store.cache.read(block, (data) => {
      const node = new DirectoryNode(data);
      return { level: node.level, entries: node.entries() };
    });
  }

  /** Adds a node at the end. A directory that is still shrinking may have a block there already. */
  private async append(directory: Inode, level: number, entries: Entry[]): Promise<number> {
    const { cache, shape } = this.store;
    const index = directory.size / shape.blockSize;
    if (index === shape.maxBlocks) throw new FsError("ENOSPC");
    const block =
      (await this.map.find(directory, index, 1)).start ||
      (await this.map.allocate(directory, index, 1, "data")).start;
    await cache.overwrite(block, (data) => DirectoryNode.write(data, level, entries));
    directory.size += shape.blockSize;
    return index;
  }

  /** The nodes from the root to the leaf for `key`. Levels must fall and ranges must nest. */
  private async descend(directory: Inode, key: number): Promise<Stop[]> {
    const path: Stop[] = [];
    let branch: { index: number; low: number; high: number } | undefined = {
      index: 0,
      low: 0,
      high: KEY.end,
    };
    for (let expected = -1; branch; expected--) {
      const { index, low, high }: { index: number; low: number; high: number } = branch;
      const block: number = isInline(directory)
        ? directory.number
        : await this.blockOf(directory, index);
      branch = await this.store.cache.read(block, (data) => {
        const node = this.nodeIn(directory, data);
        if (path.length === 0) expected = isInline(directory) ? 0 : node.level;
        const child = node.level > 0 ? node.branch(key) : undefined;
        const isAstray = child && (node.firstKey !== low || child.low > key || child.high <= key);
        if (node.level !== expected || isAstray)
          throw damaged(`block ${block} is out of place in its directory`);
        path.push({ block, freeBytes: node.freeBytes, high });
        return child && { ...child, high: Math.min(high, child.high) };
      });
    }
    return path;
  }

  private async blockOf(directory: Inode, index: number): Promise<number> {
    if (index < directory.size / this.store.shape.blockSize) {
      const { kind, start } = await this.map.find(directory, index, 1);
      if (kind === "data") return start;
    }
    throw damaged(`directory ${directory.number} lacks its block ${index}`);
  }

  private nodeIn(directory: Inode, data: Buffer): DirectoryNode {
    return new DirectoryNode(isInline(directory) ? data.subarray(this.store.shape.bodyAt) : data);
  }

  private change(directory: Inode, block: number, edit: (node: DirectoryNode) => void) {
    return this.store.cache.update(block, (data) => edit(this.nodeIn(directory, data)));
  }
}
