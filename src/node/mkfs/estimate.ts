/** How large a volume a tree of the host's needs. It errs on the large side. */

import { entrySize } from "../../format/directory-node.js";
import { INDIRECT_LEVELS, InodeShape, isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { Layout, logSizeFor } from "../../format/layout.js";
import { encodeXattrs } from "../../format/xattr-list.js";
import { fs } from "../../host/fs.js";
import { system } from "../../host/platform.js";
import type { Thread } from "../../threads/thread.js";
import { HostTree } from "../copy/host-tree.js";
import type { Progress } from "../copy/progress.js";
import { descend, type Place } from "../copy/tree.js";

export const MIB = 1024 * 1024;
/** A directory's nodes are at least about a third full. */
const DIRECTORY_SLACK = 3;

/** For `count` blocks of contents in a row that end `end` bytes into their file. */
export function withPointers(shape: InodeShape, count: number, end: number): number {
  if (shape.blocksFor(end) <= shape.directPointers) return count;
  return count + Math.ceil(count / (shape.pointersPerBlock - 1)) + INDIRECT_LEVELS;
}

function blocksOfFile(shape: InodeShape, path: Buffer, size: number): number {
  const fd = fs.openSync(path, "r");
  try {
    let blocks = 0;
    for (const [start, end] of system.dataRanges(fd, size)) {
      blocks += withPointers(
        shape,
        shape.blocksFor(end) - Math.floor(start / shape.blockSize),
        end,
      );
    }
    return blocks;
  } finally {
    fs.closeSync(fd);
  }
}

/** In bytes, a whole number of MiB. */
export function* sizeNeededFor(
  directory: Buffer,
  blockSize: number,
  skip: Set<string>,
  progress: Progress,
): Thread<number> {
  const host = new HostTree();
  const shape = new InodeShape(blockSize);
  const seen = new Set(skip);
  let blocks = 0;
  function* count(place: Place): Thread<string[]> {
    yield* progress.advance(0, 0);
    const metadata = yield* host.stat(place);
    if (!metadata || seen.has(metadata.identity)) return [];
    if (metadata.links > 1) seen.add(metadata.identity);
    blocks += 1 + shape.xattrBlocks({ xattrBytes: encodeXattrs(yield* host.xattrs(place)).length });
    const names = isDirectory(metadata) ? yield* host.list(place) : [];
    const size = isDirectory(metadata)
      ? names.reduce((sum, name) => sum + entrySize(name) * DIRECTORY_SLACK, 0)
      : metadata.size;
    if (size <= shape.bodySize) return names;
    blocks +=
      typeOf(metadata) === TYPE.file
        ? blocksOfFile(shape, place.path, size)
        : withPointers(shape, shape.blocksFor(size), size);
    return names;
  }
  yield* descend({ path: directory }, count);
  const holds = (count: number) => {
    const layout = new Layout(blockSize, count, logSizeFor(blockSize, count));
    return layout.dataBlocks - layout.repairBlocks >= blocks;
  };
  let size = Math.ceil((blocks * blockSize + 1) / MIB) * MIB;
  while (!holds(size / blockSize)) size += MIB;
  return size;
}
