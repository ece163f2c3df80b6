/** How large a volume a tree of the host's needs. It errs on the large side. */
import { closeSync, openSync } from "node:fs";
import { joinPath } from "../../api/walk.js";
import { entrySize } from "../../format/directory-node.js";
import { INDIRECT_LEVELS, InodeShape, isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { Layout, logSizeFor } from "../../format/layout.js";
import { encodeXattrs } from "../../format/xattr-list.js";
import { dataRanges } from "../../os/descriptors.js";
import { HostTree } from "./host-tree.js";

const MIB = 1024 * 1024;
/** A directory's nodes are at least about a third full. */
const DIRECTORY_SLACK = 3;

function blocksOfRanges(shape: InodeShape, ranges: Iterable<[number, number]>): number {
  let blocks = 0;
  for (const [start, end] of ranges) {
    const count = shape.blocksFor(end) - Math.floor(start / shape.blockSize);
    const needsPointers = shape.blocksFor(end) > shape.directPointers;
    blocks +=
      count +
      (needsPointers ? Math.ceil(count / (shape.pointersPerBlock - 1)) + INDIRECT_LEVELS : 0);
  }
  return blocks;
}

function blocksOfFile(shape: InodeShape, path: Buffer, size: number): number {
  const fd = openSync(path, "r");
  try {
    return blocksOfRanges(shape, dataRanges(fd, size));
  } finally {
    closeSync(fd);
  }
}

/** In bytes, a whole number of MiB. */
export async function sizeNeededFor(
  directory: Buffer,
  blockSize: number,
  skip: Set<string>,
): Promise<number> {
  const host = new HostTree();
  const shape = new InodeShape(blockSize);
  const seen = new Set(skip);
  const pending = [directory];
  let blocks = 0;
  for (let path = pending.pop(); path; path = pending.pop()) {
    const metadata = await host.stat(path);
    if (!metadata || seen.has(metadata.identity)) continue;
    if (metadata.links > 1) seen.add(metadata.identity);
    blocks += 1 + shape.xattrBlocks({ xattrBytes: encodeXattrs(await host.xattrs(path)).length });
    let { size } = metadata;
    if (isDirectory(metadata)) {
      size = 0;
      for (const name of await host.list(path)) {
        pending.push(joinPath(path, name));
        size += entrySize(name) * DIRECTORY_SLACK;
      }
    }
    if (size <= shape.bodySize) continue;
    blocks +=
      typeOf(metadata) === TYPE.file
        ? blocksOfFile(shape, path, size)
        : blocksOfRanges(shape, [[0, size]]);
  }
  const holds = (count: number) =>
    new Layout(blockSize, count, logSizeFor(blockSize, count)).dataBlocks >= blocks;
  let size = Math.ceil((blocks * blockSize + 1) / MIB) * MIB;
  while (!holds(size / blockSize)) size += MIB;
  return size;
}
