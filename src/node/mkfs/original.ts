/**
 * The volume that mkfs copies. Beyond what any copy takes, it tells of chattr attributes and of
 * the ranges that fallocate has set aside, and it keeps written zeros apart from holes.
 */

import type { Volume } from "../../core/volume.js";
import { damaged, errnoOf, FsError, reasonOf } from "../../device/errors.js";
import { FLAG, type Inode, isDirectory, isInline, TYPE, typeOf } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { SNAPSHOTS_INODE, SNAPSHOTS_NAMES } from "../../format/snapshots.js";
import { textOf } from "../../host/path-text.js";
import type { Thread } from "../../threads/thread.js";
import { ImageTree } from "../copy/image-tree.js";
import type { Metadata, Place } from "../copy/tree.js";

/** In bytes. */
export type Range = [start: number, end: number];

export interface WholeMetadata extends Metadata {
  attributes: number;
  /** What is set aside and not yet written. It may lie past the end of the file. */
  unwritten: Range[];
}

export class Original extends ImageTree {
  private constructor(
    volume: Volume,
    /** The directory that becomes the new root. */
    readonly top: Place,
  ) {
    super(volume);
  }

  static *at(volume: Volume, path: Buffer = Buffer.from("/")): Thread<Original> {
    const original = new Original(volume, { path });
    try {
      if (!isDirectory(yield* original.resolve(original.top, true))) throw new FsError("ENOTDIR");
    } catch (error) {
      throw original.failure(original.top, error);
    }
    return original;
  }

  override *stat(place: Place, follow = false): Thread<WholeMetadata | undefined> {
    const metadata = yield* super.stat(place, follow);
    if (!metadata) return undefined;
    const inode = yield* this.resolve(place);
    const { unwritten } = yield* this.storageOf(inode);
    return { ...metadata, attributes: inode.attributes, unwritten };
  }

  override *list(place: Place): Thread<string[]> {
    const names = yield* super.list(place);
    if (names.length === (yield* this.resolve(place)).entryCount) return names;
    throw damaged("the directory has other entries than it counts");
  }

  override *rangesOf(inode: Inode): Thread<Range[]> {
    return (yield* this.storageOf(inode)).data;
  }

  /** An error that names the file, and the way out if it is damaged. */
  failure({ path }: Place, error: unknown): unknown {
    const code = errnoOf(error);
    if (!code) return error;
    const remedy = code === "EIO" ? "; run `pintosfs fsck`" : "";
    return new FsError(code, `cannot copy ${this.label(path)}: ${reasonOf(error)}${remedy}`);
  }

  /** Names the snapshots that a copy lacks, if there are any. */
  *warningOfSnapshots(): Thread<string | undefined> {
    const { snapshots, filesys, disk } = this.volume;
    const { number } = yield* this.resolve(this.top);
    const left = snapshots.all.filter(({ root }) => root !== number);
    if (left.length === 0 || number === SNAPSHOTS_INODE) return undefined;
    const listed = yield* filesys.entries(ROOT_INODE, ({ name }) => `${name}`);
    const directory = SNAPSHOTS_NAMES.find((name) => !listed.includes(name));
    const { name: image } = disk.device;
    return (
      `left out the snapshot${left.length > 1 ? "s" : ""} ` +
      `${left.map(({ name }) => `"${textOf(name)}"`).join(", ")} of ${image}; ` +
      `keep that image, or copy each with --from ${image}:/${directory}/NAME`
    );
  }

  private *storageOf(inode: Inode): Thread<{ data: Range[]; unwritten: Range[] }> {
    const { files, disk } = this.volume;
    const { blockSize, bodySize, maxBlocks, pointersPerBlock } = disk.shape;
    const found = { data: [] as Range[], unwritten: [] as Range[] };
    if (typeOf(inode) !== TYPE.file) return found;
    if (isInline(inode)) return { ...found, data: [[0, Math.min(inode.size, bodySize)]] };
    // A file that a crash left partway through shrinking has no claim on what is past its end.
    const last = inode.flags & FLAG.orphan ? disk.shape.blocksFor(inode.size) : maxBlocks;
    // A sound tree has no more extents than this; one that shares its blocks could have billions.
    let budget = (inode.blocks + 1) * pointersPerBlock;
    for (let index = 0; index < last; budget--) {
      if (budget === 0) throw damaged(`inode ${inode.number} has more pointers than blocks`);
      const { kind, count } = yield* files.extentAt(inode, index, last - index);
      const start = index * blockSize;
      index += count;
      const end = Math.min(index * blockSize, kind === "data" ? inode.size : Infinity);
      if (kind === "hole" || end <= start) continue;
      const previous = found[kind].at(-1);
      if (previous?.[1] === start) previous[1] = end;
      else found[kind].push([start, end]);
    }
    return found;
  }
}
