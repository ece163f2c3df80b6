/** A volume, its groups and its files as plain data, for `info` and `inspect`. */

import type { Disk } from "../../core/disk.js";
import type { Volume } from "../../core/volume.js";
import { FsError } from "../../device/errors.js";
import type { Time } from "../../encoding/time.js";
import { timeInMs } from "../../encoding/time.js";
import { hasBit } from "../../format/bitmap.js";
import { DirectoryNode } from "../../format/directory-node.js";
import {
  type Inode,
  isDirectory,
  isInline,
  PERMISSIONS,
  TYPE,
  typeOf,
} from "../../format/inode.js";
import { LOG_START } from "../../format/layout.js";
import { recordBlocks } from "../../format/log-record.js";
import { baseOf, SNAPSHOTS_INODE } from "../../format/snapshots.js";
import { profileOf, READ_ONLY_FEATURE, STATE } from "../../format/superblock.js";
import { LogReader } from "../../journal/recovery.js";
import type { PointerNode } from "./data.js";
import { pointerTree } from "./survey.js";

export function isoTime(time: Time): string {
  const date = new Date(timeInMs({ sec: time.sec, nsec: 0 }));
  if (Number.isNaN(date.getTime())) return `${time.sec} seconds since 1970`;
  return date.toISOString().replace("000Z", `${String(time.nsec).padStart(9, "0")}Z`);
}

export function typeName(inode: { mode: number }): string {
  return Object.entries(TYPE).find(([, bits]) => bits === typeOf(inode))?.[0] ?? "unknown";
}

export function describeVolume({ superblock, layout, summary }: Disk) {
  return {
    version: superblock.version,
    profile: profileOf(superblock).name,
    label: superblock.label.toString().replace(/\0+$/, ""),
    uuid: superblock.uuid.toString("hex").replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-"),
    state: superblock.state === STATE.clean ? "clean" : "needs recovery",
    features: Object.entries(READ_ONLY_FEATURE).flatMap(([name, bit]) =>
      superblock.readOnlyFeatures & bit ? name : [],
    ),
    created: isoTime(superblock.created),
    size: layout.blockCount * layout.blockSize,
    blockSize: layout.blockSize,
    blocks: layout.blockCount,
    usedBlocks: summary.usedBlocks,
    freeBlocks: layout.dataBlocks - summary.usedBlocks,
    inodes: summary.inodeCount,
    groups: layout.groupCount,
    initialisedGroups: summary.initialisedGroups,
    logStart: LOG_START,
    logBlocks: layout.logBlocks,
    backupSuperblock: layout.backupSuperblock,
  };
}

/** The groups that have been used. The rest are all free. */
export function* describeGroups({ layout, summary, freeMap: map }: Disk) {
  const groups = [];
  for (let group = 0; group < summary.initialisedGroups; group++) {
    const [first, dataStart, end] = [
      layout.groupStart(group),
      layout.dataStart(group),
      layout.groupEnd(group),
    ];
    const freeMap = layout.freeMapBlock(group);
    let used = 0;
    const bits = yield* map.bitsOf(group);
    for (let block = dataStart; block < end; block++) used += Number(hasBit(bits, block - first));
    groups.push({
      group,
      first,
      last: end - 1,
      freeMap,
      dataStart,
      used,
      free: end - dataStart - used,
    });
  }
  return groups;
}

/** Each snapshot, the oldest first, with the size of its list and the blocks that hold that. */
export function describeSnapshots({ monitor }: Disk) {
  const { snapshots, table } = monitor.snapshots.catalogue;
  return {
    table: table.blocks,
    snapshots: snapshots.map(({ id, name, created, saved, chain }) => ({
      id,
      name: name.toString(),
      created: isoTime(created),
      savedBlocks: saved.length,
      list: chain.blocks,
    })),
  };
}

/** The committed transactions, oldest first. `at` is where in the image each copy lies. */
export function* describeLog({ device, environment, layout, superblock }: Disk) {
  const { state, logSalt } = superblock;
  const log = new LogReader(device, layout, logSalt, environment.crc32);
  const transactions: { record: number; blocks: { block: number; at: number }[] }[] = [];
  for (let position = 0; state !== STATE.clean && position < layout.logBlocks; ) {
    const tags = yield* log.transaction(position);
    if (typeof tags === "string") break;
    const record = LOG_START + position;
    transactions.push({
      record,
      blocks: tags.map(({ block }, index) => ({ block, at: record + 1 + index })),
    });
    position += tags.length + recordBlocks(tags.length, layout.blockSize);
  }
  return transactions;
}

/** The nodes of a directory's tree, in the order of its blocks. */
function* directoryNodes({ disk }: Volume, inode: Inode, pointers: PointerNode[]) {
  const blocksIn = (nodes: PointerNode[]): number[] =>
    nodes.flatMap((node) =>
      "count" in node
        ? Array.from({ length: node.count }, (_, at) => node.block + at)
        : blocksIn(node.children),
    );
  const base = baseOf(inode.number);
  const blocks = isInline(inode)
    ? [inode.number - base]
    : blocksIn(pointers).slice(0, inode.size / disk.shape.blockSize);
  const nodes = [];
  for (const [index, block] of blocks.entries()) {
    const data = yield* disk.readBlock(base + block, "directory", inode.number);
    const node = new DirectoryNode(data, isInline(inode) ? disk.shape.bodyAt : 0);
    const entries = node
      .entries()
      .map(({ key, target, type, name }) =>
        node.level > 0
          ? { key, node: target }
          : { key, inode: target, type: typeName({ mode: type }), name: name.toString() },
      );
    nodes.push({ index, block, level: node.level, entries });
  }
  return nodes;
}

export function* describeFile(volume: Volume, inode: Inode) {
  const { number, generation, uid, gid, links, size, blocks } = inode;
  if (number === SNAPSHOTS_INODE)
    throw new FsError("EINVAL", "no block holds the directory of snapshots; name one of them");
  const pointers = yield* pointerTree(volume, inode);
  return {
    inode: number,
    generation,
    type: typeName(inode),
    mode: (inode.mode & PERMISSIONS).toString(8).padStart(4, "0"),
    uid,
    gid,
    links,
    size,
    blocks,
    inline: isInline(inode),
    ...(typeOf(inode) === TYPE.symlink && {
      target: (yield* volume.files.readLink(number)).toString(),
    }),
    atime: isoTime(inode.atime),
    mtime: isoTime(inode.mtime),
    ctime: isoTime(inode.ctime),
    birthtime: isoTime(inode.birthtime),
    xattrs: (yield* volume.xattrs.list(number)).map(({ name }) => name.toString()),
    pointers,
    ...(isDirectory(inode) && { nodes: yield* directoryNodes(volume, inode, pointers) }),
  };
}
