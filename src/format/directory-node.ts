/**
 * One node of a directory's B+ tree: a header, then entries packed in the order of their keys.
 *
 * In a leaf (level 0) an entry is a name with its inode. Higher up it is nameless, and leads to
 * the node that holds the keys from its own up to the next entry's.
 */
import { damaged } from "../device/errors.js";
import { copyOf, struct, u8, u16, u32, u48 } from "../encoding/struct.js";
import { FLAG, type Inode, type InodeShape, TYPE } from "./inode.js";

export const NAME_MAX = 255;
export const DOT = Buffer.from(".");
export const DOT_DOT = Buffer.from("..");
export const KEY = { dot: 1, dotDot: 2, end: 2 ** 48 };
const MAX_LEVEL = 8;
const TYPE_SHIFT = 12;

export const Header = struct({ level: u16, usedBytes: u16 });
export const EntryHead = struct({ key: u48, target: u32, type: u8, nameLength: u8 });
const OVERRUN = "a directory entry runs past the end of its block";
const NO_NAME = Buffer.alloc(0);

export interface Entry {
  key: number;
  /** In a leaf an inode number; higher up, the index of a block of the directory. */
  target: number;
  /** The type bits of the inode's mode. */
  type: number;
  name: Buffer;
}

/** A child: the index of its block in the directory, and the keys [low, high) that it holds. */
export interface Branch {
  index: number;
  low: number;
  high: number;
}

/** The name may be its bytes, or those as a latin1 string. */
export function entrySize(name: Buffer | string): number {
  return EntryHead.size + name.length;
}

export function branchTo(key: number, index: number): Entry {
  return { key, target: index, type: 0, name: NO_NAME };
}

/** Whether a name may stand in a directory beside `.` and `..`. */
export function isOrdinaryName(name: Buffer): boolean {
  let dots = 0;
  for (let index = 0; index < name.length; index++) {
    const byte = name[index];
    if (byte === 0 || byte === 0x2f) return false;
    if (byte === 0x2e) dots++;
  }
  return name.length > 2 || dots < name.length;
}

function entryIn(data: Buffer, at: number): Entry {
  const { key, target, type, nameLength } = EntryHead.read(data, at);
  const nameAt = at + EntryHead.size;
  return { key, target, type: type << TYPE_SHIFT, name: copyOf(data, nameAt, nameAt + nameLength) };
}

/** A view of a node's bytes. Entries are addressed by their offsets. */
export class DirectoryNode {
  static readonly HEADER_SIZE = Header.size;
  readonly level: number;
  /** The offset of the first entry, and the one after the last. */
  private readonly first: number;
  end: number;

  /** The node is all of `data` from `start` on. */
  constructor(
    private readonly data: Buffer,
    private readonly start = 0,
  ) {
    const { level, usedBytes } = Header.read(data, start);
    this.level = level;
    this.first = start + Header.size;
    this.end = this.first + usedBytes;
    const isRagged = level > 0 && (usedBytes === 0 || usedBytes % EntryHead.size !== 0);
    if (level > MAX_LEVEL || this.end > data.length || isRagged) {
      throw damaged("a directory block has an impossible header");
    }
  }

  static write(data: Buffer, level: number, entries: Entry[]): void {
    const node = new DirectoryNode(data.fill(0));
    for (const entry of entries) node.insert(node.end, entry);
    u16.write(data, Header.offsets.level, level);
  }

  /** Whatever could be a named entry, at any offset of a node that cannot be trusted. */
  static candidatesIn(data: Buffer, start: number): Entry[] {
    const found: Entry[] = [];
    for (let at = start; at + EntryHead.size < data.length; at++) {
      const entry = entryIn(data, at);
      if (entry.name.length > 0 && at + entrySize(entry.name) <= data.length) found.push(entry);
    }
    return found;
  }

  get freeBytes(): number {
    return this.data.length - this.end;
  }

  keyAt(at: number): number {
    return u48.read(this.data, at + EntryHead.offsets.key);
  }

  next(at: number): number {
    const next = at + EntryHead.size + this.data[at + EntryHead.offsets.nameLength]!;
    if (!(next <= this.end)) throw damaged(OVERRUN);
    return next;
  }

  /** The first entry whose key is at least `key`, or `end`. */
  seek(key: number): number {
    const { data, end } = this;
    const lengthAt = EntryHead.offsets.nameLength;
    const headSize = EntryHead.size;
    let at = this.first;
    // The top byte of a key settles most comparisons.
    const topAt = EntryHead.offsets.key + u48.size - 1;
    const top = Math.floor(key / (KEY.end / 256)) | 0;
    while (at < end && (data[at + topAt]! < top || this.keyAt(at) < key)) {
      at += headSize + data[at + lengthAt]!;
    }
    if (!(at <= end)) throw damaged(OVERRUN);
    return at;
  }

  /** Above the leaves: the child that covers `key`, and the keys that bound it in this node. */
  branch(key: number): Branch {
    const place = (position: number) => this.first + position * EntryHead.size;
    let first = 0;
    for (let last = (this.end - this.first) / EntryHead.size - 1; first < last; ) {
      const middle = (first + last + 1) >> 1;
      if (this.keyAt(place(middle)) <= key) first = middle;
      else last = middle - 1;
    }
    const { key: low, target: index } = EntryHead.read(this.data, place(first));
    const following = place(first + 1);
    return { index, low, high: following < this.end ? this.keyAt(following) : KEY.end };
  }

  get firstKey(): number {
    return this.keyAt(this.first);
  }

  /** The entry owns its name: it stays valid after the block leaves the cache. */
  entryAt(at: number): Entry {
    this.next(at);
    return entryIn(this.data, at);
  }

  /** The same entry if it has this name, which it then shares. */
  entryNamed(at: number, name: Buffer): Entry | undefined {
    const { data } = this;
    const nameAt = at + EntryHead.size;
    if (this.next(at) - nameAt !== name.length) return undefined;
    for (let index = 0; index < name.length; index++)
      if (data[nameAt + index] !== name[index]) return undefined;
    const { key, target, type } = EntryHead.read(data, at);
    return { key, target, type: type << TYPE_SHIFT, name };
  }

  entries(): Entry[] {
    const entries: Entry[] = [];
    for (let at = this.first; at < this.end; at = this.next(at)) entries.push(this.entryAt(at));
    return entries;
  }

  insert(at: number, { key, target, type, name }: Entry): void {
    const size = entrySize(name);
    if (size > this.freeBytes) throw damaged("a directory block has no room where it should");
    this.data.copyWithin(at + size, at, this.end);
    EntryHead.write(this.data, at, {
      key,
      target,
      type: type >> TYPE_SHIFT,
      nameLength: name.length,
    });
    this.data.set(name, at + EntryHead.size);
    this.setEnd(this.end + size);
  }

  remove(at: number): void {
    const size = this.next(at) - at;
    this.data.copyWithin(at, at + size, this.end).fill(0, this.end - size, this.end);
    this.setEnd(this.end - size);
  }

  private setEnd(end: number): void {
    this.end = end;
    u16.write(this.data, this.start + Header.offsets.usedBytes, end - this.first);
  }
}

/** Makes the block of an inode that has no other blocks an empty directory. */
export function writeEmptyDirectory(data: Buffer, shape: InodeShape, inode: Inode, parent: number) {
  DirectoryNode.write(data.subarray(shape.bodyAt), 0, dotEntries(inode.number, parent));
  inode.flags |= FLAG.inline;
  inode.size = shape.blockSize;
  inode.entryCount = 0;
}

export function dotEntries(self: number, parent: number): Entry[] {
  return [
    { key: KEY.dot, target: self, type: TYPE.directory, name: DOT },
    { key: KEY.dotDot, target: parent, type: TYPE.directory, name: DOT_DOT },
  ];
}
