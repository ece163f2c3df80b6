/** A volume as one side of a copy. */
import { sortedEntries } from "../../api/tree.js";
import { Walk } from "../../api/walk.js";
import type { Volume } from "../../core/volume.js";
import { isSupportedXattr } from "../../core/xattrs.js";
import { isZero } from "../../device/device.js";
import type { Inode } from "../../format/inode.js";
import type { Xattr } from "../../format/xattr-list.js";
import { ignoring } from "../../os/errors.js";
import { type Chunk, chunksIn, type Metadata, type Tree } from "./tree.js";

/**
 * Zeros become holes in units of this, so the image does not depend on how the host stored them.
 */
const HOLE_UNIT = 4096;

function* withoutZeros({ position, bytes }: Chunk): Generator<Chunk> {
  const isHoleAt = (at: number) => isZero(bytes.subarray(at, at + HOLE_UNIT));
  for (let start = 0; start < bytes.length; start += HOLE_UNIT) {
    let end = start;
    while (end < bytes.length && !isHoleAt(end)) end += HOLE_UNIT;
    if (end > start) yield { position: position + start, bytes: bytes.subarray(start, end) };
    start = end;
  }
}

/** The copy is the volume's only user, so an inode's number stays good after a walk has ended. */
export class ImageTree implements Tree {
  constructor(private readonly volume: Volume) {}

  label(path: Buffer): string {
    return `${this.volume.store.device.name}:${path}`;
  }

  async stat(path: Buffer, follow = false): Promise<Metadata | undefined> {
    const inode = await this.resolve(path, follow).catch(ignoring("ENOENT"));
    return (
      inode && { ...inode, identity: `image ${this.volume.store.device.name} ${inode.number}` }
    );
  }

  async list(path: Buffer): Promise<Buffer[]> {
    const { number } = await this.resolve(path, true);
    return (await sortedEntries(this.volume, number)).map(({ name }) => name);
  }

  async readLink(path: Buffer): Promise<Buffer> {
    return this.volume.files.readLink((await this.resolve(path)).number);
  }

  async *read(path: Buffer): AsyncIterable<Chunk> {
    const { files } = this.volume;
    const { number } = await this.resolve(path, true);
    yield* chunksIn(files.dataRanges(number), (into, position) =>
      files.read(number, position, into),
    );
  }

  async xattrs(path: Buffer): Promise<Xattr[]> {
    return this.volume.xattrs.list((await this.resolve(path)).number);
  }

  async make(path: Buffer, { mode, uid, gid, rdev }: Metadata, target?: Buffer): Promise<void> {
    await Walk.run(this.volume, (walk) => walk.create(path, { mode, uid, gid, rdev, target }));
  }

  async write(path: Buffer, chunks: AsyncIterable<Chunk>, size: number): Promise<void> {
    const { files } = this.volume;
    const { number } = await this.resolve(path);
    for await (const chunk of chunks) {
      for (const { position, bytes } of withoutZeros(chunk))
        await files.writeAll(number, position, bytes);
    }
    await files.change(number, { size });
  }

  async setMetadata(
    path: Buffer,
    { mode, uid, gid, atime, mtime }: Metadata,
    xattrs: Xattr[],
  ): Promise<void> {
    const { number } = await this.resolve(path);
    for (const { name, value } of xattrs) {
      if (isSupportedXattr(name)) await this.volume.xattrs.set(number, name, value);
    }
    await this.volume.files.change(number, { mode, uid, gid, atime, mtime });
  }

  async link(existing: Buffer, path: Buffer): Promise<void> {
    const inode = await this.resolve(existing);
    await Walk.run(this.volume, (walk) => walk.link(inode, path));
  }

  rename(from: Buffer, to: Buffer): Promise<void> {
    return Walk.run(this.volume, (walk) => walk.rename(from, to));
  }

  unlink(path: Buffer): Promise<void> {
    return Walk.run(this.volume, (walk) => walk.remove(path, "file"));
  }

  private resolve(path: Buffer, follow = false): Promise<Inode> {
    return Walk.run(this.volume, (walk) => walk.resolve(path, { follow }));
  }
}
