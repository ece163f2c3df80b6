/**
 * The paths that differ between a snapshot and a later or earlier state. It lists every directory,
 * but reads a file only if its inode was written in between, and then only the blocks that were.
 */
import { damaged } from "../../device/errors.js";
import type { Entry } from "../../format/directory-node.js";
import { type Inode, isDirectory, isInline, TYPE, typeOf } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { baseOf } from "../../format/snapshots.js";
import { encodeXattrs } from "../../format/xattr-list.js";
import type { BlockSet } from "../../snapshots/block-set.js";
import type { Thread } from "../../threads/thread.js";
import type { Volume } from "../volume.js";

/**
 * A path has "changed" if its contents, mode, owner or attributes have, but not if only its times
 * have. One that was renamed and also changed has a difference of each kind.
 */
export interface Difference {
  kind: "added" | "removed" | "changed" | "retyped" | "renamed";
  path: Buffer;
  /** Where a renamed file was before. */
  from?: Buffer;
  /** The type bits of its mode; for what was removed, those that it had. */
  type: number;
}

type Node = Pick<Entry, "target" | "type">;
/** A path, as a string of its bytes, with what it leads to before and after. */
type Pair = { path: string; old?: Node; now?: Node };

const COMPARED_BLOCKS = 64;
const blockOf = (number: number) => number - baseOf(number);
const bytesOf = (path: string) => Buffer.from(path || "/", "latin1");

class Comparison {
  private readonly found: Difference[] = [];
  /** The paths that only one side has. Those that are gone are kept by their inode's block. */
  private readonly gone = new Map<number, Pair[]>();
  private readonly come: Pair[] = [];
  private readonly entered = { old: new Set<number>(), now: new Set<number>() };

  constructor(
    private readonly volume: Volume,
    private readonly written: BlockSet,
  ) {}

  *run(oldRoot: number, newRoot: number): Thread<Difference[]> {
    const type = TYPE.directory;
    const pending: Pair[] = [
      { path: "", old: { target: oldRoot, type }, now: { target: newRoot, type } },
    ];
    for (let pair = pending.pop(); pair; pair = pending.pop()) {
      const { path, old, now } = pair;
      if (!old) this.come.push(pair);
      else if (!now) this.noteGone(blockOf(old.target), pair);
      else if (old.type !== now.type) this.note("retyped", path, now);
      else if (yield* this.differ(old, now)) this.note("changed", path, now);
      if (old?.type === type || now?.type === type)
        for (const child of yield* this.childrenOf(pair)) pending.push(child);
    }
    // No snapshot's block is reused, so the same number means the same file.
    for (const { path, now } of this.come) {
      const before = this.gone.get(blockOf(now!.target))?.pop();
      if (!before) this.note("added", path, now!);
      else this.note("renamed", path, now!).from = bytesOf(before.path);
      if (before && (yield* this.differ(before.old!, now!))) this.note("changed", path, now!);
    }
    for (const pairs of this.gone.values())
      for (const { path, old } of pairs) this.note("removed", path, old!);
    return this.found.sort((a, b) => Buffer.compare(a.path, b.path));
  }

  private noteGone(block: number, pair: Pair): void {
    const others = this.gone.get(block);
    if (others) others.push(pair);
    else this.gone.set(block, [pair]);
  }

  private note(kind: Difference["kind"], path: string, { type }: Node): Difference {
    const difference = { kind, path: bytesOf(path), type };
    this.found.push(difference);
    return difference;
  }

  private isUntouched(old: number, now: number): boolean {
    return blockOf(old) === blockOf(now) && !this.written.has(blockOf(old));
  }

  /** What may differ in a directory that either side has. */
  private *childrenOf({ path, old, now }: Pair): Thread<Iterable<Pair>> {
    const children = new Map<string, Pair>();
    const child = ({ name }: Entry): Pair => {
      const text = name.toString("latin1");
      if (!children.has(text)) children.set(text, { path: `${path}/${text}` });
      return children.get(text)!;
    };
    const before = yield* this.entriesOf(old, "old");
    if (old && now && this.isUntouched(old.target, now.target)) {
      for (const entry of before) {
        const target = baseOf(now.target) + blockOf(entry.target);
        if (entry.type === TYPE.directory || !this.isUntouched(entry.target, target))
          Object.assign(child(entry), { old: entry, now: { target, type: entry.type } });
      }
    } else {
      for (const entry of before) child(entry).old = entry;
      for (const entry of yield* this.entriesOf(now, "now")) child(entry).now = entry;
    }
    return children.values();
  }

  private *entriesOf(node: Node | undefined, side: "old" | "now"): Thread<Entry[]> {
    if (node?.type !== TYPE.directory) return [];
    const entered = this.entered[side];
    if (entered.has(node.target)) throw damaged(`directory ${blockOf(node.target)} has two names`);
    entered.add(node.target);
    return yield* this.volume.filesys.entries(node.target);
  }

  private *differ({ target: old }: Node, { target: now }: Node): Thread<boolean> {
    if (this.isUntouched(old, now)) return false;
    const { inodes, files } = this.volume;
    const [a, b] = [yield* inodes.load(old), yield* inodes.load(now)];
    const fields = ["mode", "uid", "gid", "rdev", "attributes", "xattrBytes"] as const;
    if (fields.some((field) => a[field] !== b[field])) return true;
    if (!(yield* this.xattrsOf(old)).equals(yield* this.xattrsOf(now))) return true;
    if (isDirectory(a)) return false;
    if (a.size !== b.size) return true;
    if (typeOf(a) === TYPE.file) return yield* this.contentsDiffer(a, b);
    return a.size > 0 && !(yield* files.readLink(old)).equals(yield* files.readLink(now));
  }

  private *xattrsOf(number: number): Thread<Buffer> {
    const list = yield* this.volume.xattrs.list(number);
    return encodeXattrs(list.sort((a, b) => Buffer.compare(a.name, b.name)));
  }

  private *contentsDiffer(a: Inode, b: Inode): Thread<boolean> {
    const { files, disk } = this.volume;
    const end = disk.shape.blocksFor(a.size);
    for (let index = 0; index < end; ) {
      const one = yield* files.extentAt(a, index, end - index);
      const other = yield* files.extentAt(b, index, one.count);
      const isAlike = one.kind === other.kind && !isInline(a) && !isInline(b);
      const isSame = (at: number) => isAlike && this.isUntouched(one.start + at, other.start + at);
      let count = other.count;
      if (one.kind === "data" || other.kind === "data") {
        const limit = isSame(0) ? count : Math.min(count, COMPARED_BLOCKS);
        for (count = 1; count < limit && isSame(count) === isSame(0); ) count++;
        if (!isSame(0) && (yield* this.bytesDiffer(a, b, index, count))) return true;
      }
      index += count;
    }
    return false;
  }

  private *bytesDiffer(a: Inode, b: Inode, index: number, count: number): Thread<boolean> {
    const { files, disk } = this.volume;
    const { blockSize } = disk.shape;
    const [old, now] = [Buffer.alloc(count * blockSize), Buffer.alloc(count * blockSize)];
    yield* files.peek(a, index * blockSize, old);
    yield* files.peek(b, index * blockSize, now);
    return !old.equals(now);
  }
}

/** From the snapshot `name` to the snapshot `other`, or to now. Changes wait until it is done. */
export function* diff(volume: Volume, name: Buffer, other?: Buffer): Thread<Difference[]> {
  const { snapshots, disk } = volume;
  return yield* disk.transactions.look(() => {
    const comparison = new Comparison(volume, snapshots.changedBetween(name, other));
    return comparison.run(
      snapshots.named(name).root,
      other ? snapshots.named(other).root : ROOT_INODE,
    );
  });
}
