/** A volume as one side of a copy. */
import { dataRangesOf, sortedEntries } from "../../api/tree.js";
import { realPathOf, Walk } from "../../api/walk.js";
import { isSupportedXattr } from "../../core/inode/xattrs.js";
import { Sweep } from "../../core/sweep.js";
import type { Volume } from "../../core/volume.js";
import { isZero, transferBuffer } from "../../device/device.js";
import { FsError, ignoring } from "../../device/errors.js";
import { type Inode, isInline, SETGID, XATTR_MAX_BLOCKS } from "../../format/inode.js";
import { encodeXattrs, type Xattr } from "../../format/xattr-list.js";
import type { Thread } from "../../threads/thread.js";
import {
  CHUNK_BYTES,
  type Contents,
  chunkAt,
  type Metadata,
  modeWithout,
  type Place,
  type Sink,
  type Tree,
} from "./tree.js";

/**
 * Zeros become holes in units of this, so the image does not depend on how the host stored them.
 */
const HOLE_UNIT = 4096;

function isHoleAt(bytes: Buffer, at: number): boolean {
  return bytes[at] === 0 && isZero(bytes.subarray(at, at + HOLE_UNIT));
}

/** The copy is the volume's only user, so an inode's number stays good without a reference. */
export class ImageTree implements Tree {
  private readonly buffer = transferBuffer(CHUNK_BYTES);

  private readonly sweep: Sweep;

  constructor(readonly volume: Volume) {
    this.sweep = new Sweep(volume.disk);
  }

  label(path: Buffer): string {
    return `${this.volume.disk.device.name}:${path}`;
  }

  *stat(place: Place, follow = false): Thread<Metadata | undefined> {
    try {
      const inode = yield* this.resolve(place, follow);
      const { mode, uid, gid, size, rdev, links, atime, mtime, ctime } = inode;
      const identity = `image ${this.volume.disk.device.name} ${inode.number} ${inode.generation}`;
      return { mode, uid, gid, size, rdev, links, atime, mtime, ctime, identity };
    } catch (error) {
      return ignoring("ENOENT")(error);
    }
  }

  *list(place: Place): Thread<string[]> {
    const entries = yield* sortedEntries(this.volume, (yield* this.resolve(place)).number);
    return entries.map(({ text }) => text);
  }

  *readLink(place: Place): Thread<Buffer> {
    return yield* this.volume.files.readLink((yield* this.resolve(place)).number);
  }

  *read(place: Place, _: Metadata | undefined, sink: Sink): Thread<number> {
    const inode = yield* this.resolve(place);
    for (const [start, end] of yield* this.rangesOf(inode)) {
      for (let position = start; position < end; position += chunkAt(position, end)) {
        const bytes = this.buffer.subarray(0, chunkAt(position, end));
        yield* this.volume.files.read(inode.number, position, bytes);
        yield* sink(position, bytes);
      }
    }
    return inode.size;
  }

  *readShort(place: Place): Thread<Buffer | undefined> {
    const { files, disk } = this.volume;
    const inode = place.inode ?? (yield* this.resolve(place));
    const { size } = inode;
    if (isInline(inode) ? size > disk.shape.bodySize : inode.blocks !== disk.shape.blocksFor(size))
      return undefined;
    if (!isInline(inode) && size > 0) {
      const { kind, count } = yield* files.extentAt(inode, 0, inode.blocks);
      if (kind !== "data" || count < inode.blocks) return undefined;
    }
    const contents = this.buffer.subarray(0, size);
    if (!files.tryReadAll(inode, contents)) yield* files.read(inode.number, 0, contents);
    return contents;
  }

  *rangesOf(inode: Inode): Thread<[start: number, end: number][]> {
    const isWhole = isInline(inode) && inode.size <= this.volume.disk.shape.bodySize;
    return isWhole ? [[0, inode.size]] : yield* dataRangesOf(this.volume, inode.number);
  }

  *xattrs(place: Place): Thread<Xattr[]> {
    const { number, xattrBytes } = yield* this.resolve(place);
    return xattrBytes > 0 ? yield* this.volume.xattrs.list(number) : [];
  }

  *realPath(path: Buffer): Thread<Buffer> {
    return realPathOf(yield* this.walk((walk) => walk.findExisting(path, { follow: true })));
  }

  *isImageInUse(): Thread<boolean> {
    return false;
  }

  /** A volume holds any name. */
  checkName(): void {}

  *make(
    place: Place,
    { mode, uid, gid, rdev }: Metadata,
    contents?: Contents,
    target?: Buffer,
  ): Thread<void> {
    const { filesys, files, inodes } = this.volume;
    const spec = { mode, uid, gid, rdev, target };
    if (place.above?.inode) {
      place.inode = yield* filesys.create(place.above.inode.number, place.name, spec);
      inodes.release(place.inode.number);
    } else place.inode = yield* this.walk((walk) => walk.create(place.path, spec));
    const { number } = place.inode;
    const size = contents
      ? yield* contents((position, bytes) => this.write(number, position, bytes))
      : 0;
    if (contents && size !== (yield* inodes.load(number)).size)
      yield* files.change(number, { size });
  }

  /** Not where the directory would pass on its group or its access list. */
  *makeShort({ above, name }: Place, metadata: Metadata, contents: Buffer): Thread<boolean> {
    const { filesys, inodes, disk } = this.volume;
    const directory = above?.inode;
    if (!directory || directory.mode & SETGID || directory.xattrBytes > 0) return false;
    if (contents.length > filesys.mostContents) return false;
    for (let at = 0; at < contents.length; at += HOLE_UNIT)
      if (isHoleAt(contents, at)) return false;
    const { mode, uid, gid } = metadata;
    const spec = { mode, uid, gid, contents, times: metadata };
    inodes.release((yield* filesys.create(directory.number, name, spec)).number);
    if (disk.isWorthWriting) yield* disk.writeFresh();
    return true;
  }

  *setMetadata(
    place: Place,
    { mode, uid, gid, atime, mtime }: Metadata,
    xattrs: Xattr[],
  ): Thread<Xattr[]> {
    const { number } = yield* this.resolve(place);
    const capacity = XATTR_MAX_BLOCKS * this.volume.disk.shape.blockSize;
    const kept: Xattr[] = [];
    for (const xattr of xattrs)
      if (isSupportedXattr(xattr.name) && encodeXattrs([...kept, xattr]).length <= capacity)
        kept.push(xattr);
    const lost = xattrs.filter((xattr) => !kept.includes(xattr));
    // A change of owner takes a file's capabilities away, so it comes first.
    yield* this.volume.files.change(number, {
      mode: modeWithout(lost, mode),
      uid,
      gid,
      atime,
      mtime,
    });
    for (const { name, value } of kept) yield* this.volume.xattrs.set(number, name, value);
    return lost;
  }

  *link(existing: Place, { path }: Place): Thread<void> {
    const inode = yield* this.resolve({ path: existing.path });
    yield* this.walk((walk) => walk.link(inode, path));
  }

  rename(from: Place, to: Place): Thread<void> {
    return this.walk((walk) => walk.rename(from.path, to.path));
  }

  unlink({ path }: Place): Thread<void> {
    return this.walk((walk) => walk.remove(path, "file"));
  }

  removeDirectory({ path }: Place): Thread<void> {
    return this.walk((walk) => walk.remove(path, "directory"));
  }

  sync(): Thread<void> {
    return this.volume.sync();
  }

  *resolve(place: Place, follow = false): Thread<Inode> {
    const { filesys, inodes } = this.volume;
    if (!place.inode && place.above?.inode && !follow) {
      place.inode = yield* filesys.lookup(place.above.inode.number, place.name!);
      if (!place.inode) throw new FsError("ENOENT");
      inodes.release(place.inode.number);
      if (this.sweep.pass(place.inode.number)) yield* this.sweep.fetch();
    }
    place.inode ??= yield* this.walk((walk) => walk.resolve(place.path, { follow }));
    return place.inode;
  }

  private *write(number: number, position: number, bytes: Buffer): Thread<void> {
    for (let start = 0; start < bytes.length; start += HOLE_UNIT) {
      let end = start;
      while (end < bytes.length && !isHoleAt(bytes, end)) end += HOLE_UNIT;
      if (end > start)
        yield* this.volume.files.writeAll(number, position + start, bytes.subarray(start, end));
      start = end;
    }
  }

  private walk<T>(use: (walk: Walk) => Thread<T>): Thread<T> {
    return new Walk(this.volume).during(use);
  }
}
