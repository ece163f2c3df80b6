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
import { after, repeat, type Soon } from "../cache/soon.js";
import {
  type Branch,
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
  parent: Stop | undefined;
  block: number;
  level: number;
  freeBytes: number;
  /** The keys from here on belong to later nodes. */
  high: number;
  /** Where the way goes on, unless this is the leaf. */
  branch: Branch | undefined;
}

/** The entry that has a name, or else the key that an entry with that name would get. */
export interface Place {
  entry: Entry | undefined;
  key: number;
}

const ROOT: Branch = { index: 0, low: 0, high: KEY.end };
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

  locate(directory: Inode, name: Buffer): Soon<Place> {
    let first = firstKeyOf(this.store.journal.superblock.hashKey, name);
    let end = first + KEYS_PER_HASH;
    if (name.length <= 2 && (name.equals(DOT) || name.equals(DOT_DOT))) {
      first = KEY.dot;
      end = KEY.dotDot + 1;
    }
    const place: Place = { entry: undefined, key: first };
    const scanning = this.scan(directory, first, end, (entry) => {
      if (entry.key === place.key) place.key++;
      if (entry.name.equals(name)) place.entry = entry;
      return !place.entry;
    });
    return after(scanning, () => {
      if (place.entry) place.key = place.entry.key;
      else if (place.key === end) throw new FsError("ENOSPC");
      return place;
    });
  }

  async parentOf(directory: Inode): Promise<number> {
    const { entry } = await this.locate(directory, DOT_DOT);
    if (!entry) throw damaged(`directory ${directory.number} has no ".."`);
    return entry.target;
  }

  /** Visits the entries with keys in [from, to), in order, until `visit` returns false. */
  scan(directory: Inode, from: number, to: number, visit: (entry: Entry) => boolean): Soon<void> {
    let key = from;
    const scanLeaf = ({ block, high }: Stop) =>
      this.store.cache.read(block, (data) => {
        const node = this.nodeIn(directory, data);
        for (let at = node.seek(key); at < node.end && node.keyAt(at) < to; at = node.next(at)) {
          const entry = node.entryAt(at);
          if (entry.key < key || entry.key >= high) {
            throw damaged(`block ${block} has directory entries out of order`);
          }
          key = entry.key + 1;
          if (!visit(entry)) return false;
        }
        key = high;
        return key < to;
      });
    return from < to ? repeat(() => after(this.leafFor(directory, key), scanLeaf)) : undefined;
  }

  /** Adds an entry at the key that `locate` gave. */
  insert(directory: Inode, entry: Entry): Soon<void> {
    return after(this.leafFor(directory, entry.key), (leaf) => {
      if (leaf.freeBytes < entrySize(entry.name)) {
        return this.makeRoom(directory, leaf, entry.key).then(() => this.insert(directory, entry));
      }
      return this.change(directory, leaf.block, (node) => {
        node.insert(node.seek(entry.key), entry);
        directory.entryCount++;
      });
    });
  }

  remove(directory: Inode, key: number): Soon<void> {
    return this.changeEntry(directory, key, (node, at) => {
      node.remove(at);
      directory.entryCount = Math.max(0, directory.entryCount - 1);
    });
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

  private changeEntry(
    directory: Inode,
    key: number,
    edit: (node: DirectoryNode, at: number) => void,
  ): Soon<void> {
    return after(this.leafFor(directory, key), ({ block }) =>
      this.change(directory, block, (node) => {
        const at = node.seek(key);
        if (at === node.end || node.keyAt(at) !== key) {
          throw damaged(`block ${block} lacks an entry`);
        }
        edit(node, at);
      }),
    );
  }

  /** One step towards room in a full leaf: splits the lowest node whose parent has room. */
  private makeRoom(directory: Inode, leaf: Stop, key: number): Promise<void> {
    let stop = leaf;
    while (stop.parent && stop.parent.freeBytes < BRANCH_SIZE) stop = stop.parent;
    if (stop.parent) return this.split(directory, stop.parent.block, stop.block, key);
    if (isInline(directory)) return this.contents.moveOutOfInode(directory);
    return this.deepen(directory, stop.block);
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

  /** The way down to the leaf for `key`. Levels must fall and ranges must nest. */
  private leafFor(directory: Inode, key: number, parent?: Stop): Soon<Stop> {
    const { index, low, high } = parent?.branch ?? ROOT;
    const reading = after(this.blockOf(directory, index), (block) =>
      this.store.cache.read(block, (data): Stop => {
        const node = this.nodeIn(directory, data);
        const { level, freeBytes } = node;
        const branch = level > 0 ? node.branch(key) : undefined;
        const isAstray =
          branch && (node.firstKey !== low || branch.low > key || branch.high <= key);
        const expected = parent ? parent.level - 1 : isInline(directory) ? 0 : level;
        if (level !== expected || isAstray) {
          throw damaged(`block ${block} is out of place in its directory`);
        }
        if (branch) branch.high = Math.min(high, branch.high);
        return { parent, block, level, freeBytes, high, branch };
      }),
    );
    return after(reading, (stop) => (stop.branch ? this.leafFor(directory, key, stop) : stop));
  }

  private blockOf(directory: Inode, index: number): Soon<number> {
    if (isInline(directory)) return directory.number;
    const isWithin = index < directory.size / this.store.shape.blockSize;
    return after(isWithin ? this.map.find(directory, index, 1) : undefined, (extent) => {
      if (extent?.kind === "data") return extent.start;
      throw damaged(`directory ${directory.number} lacks its block ${index}`);
    });
  }

  private nodeIn(directory: Inode, data: Buffer): DirectoryNode {
    return new DirectoryNode(data, isInline(directory) ? this.store.shape.bodyAt : 0);
  }

  private change(directory: Inode, block: number, edit: (node: DirectoryNode) => void) {
    return this.store.cache.update(block, (data) => edit(this.nodeIn(directory, data)));
  }
}
