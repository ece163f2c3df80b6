/**
 * One side of a copy: the host's files, or an image's. No call follows a final link unless told.
 */
import type { Inode } from "../../format/inode.js";
import type { Xattr } from "../../format/xattr-list.js";

export interface Metadata
  extends Pick<Inode, "mode" | "uid" | "gid" | "size" | "rdev" | "links" | "atime" | "mtime"> {
  /** The same for all the names of one file. */
  identity: string;
}

/** A piece of a file. Its bytes are good only until the next piece is asked for. */
export interface Chunk {
  position: number;
  bytes: Buffer;
}

export interface Tree {
  /** How messages show a path. */
  label(path: Buffer): string;
  stat(path: Buffer, follow?: boolean): Promise<Metadata | undefined>;
  /** Sorted, so that the same tree is always copied in the same order. */
  list(path: Buffer): Promise<Buffer[]>;
  readLink(path: Buffer): Promise<Buffer>;
  /** The data, without the holes. */
  read(path: Buffer): AsyncIterable<Chunk>;
  xattrs(path: Buffer): Promise<Xattr[]>;

  /** Makes an empty file, a directory, a special file or a link to `target`, at a new name. */
  make(path: Buffer, metadata: Metadata, target?: Buffer): Promise<void>;
  write(path: Buffer, chunks: AsyncIterable<Chunk>, size: number): Promise<void>;
  setMetadata(path: Buffer, metadata: Metadata, xattrs: Xattr[]): Promise<void>;
  link(existing: Buffer, path: Buffer): Promise<void>;
  rename(from: Buffer, to: Buffer): Promise<void>;
  unlink(path: Buffer): Promise<void>;
}

const CHUNK_BYTES = 1024 * 1024;

/** Reads ranges in chunks that end at fixed offsets, wherever the ranges begin. */
export async function* chunksIn(
  ranges: Iterable<[number, number]> | AsyncIterable<[number, number]>,
  read: (into: Buffer, position: number) => number | Promise<number>,
): AsyncIterable<Chunk> {
  let buffer = Buffer.alloc(0);
  for await (const [start, end] of ranges) {
    for (let position = start; position < end; ) {
      const length = Math.min(end - position, CHUNK_BYTES - (position % CHUNK_BYTES));
      if (buffer.length < length) buffer = Buffer.allocUnsafe(length);
      const count = await read(buffer.subarray(0, length), position);
      if (count === 0) return;
      yield { position, bytes: buffer.subarray(0, count) };
      position += count;
    }
  }
}
