/** A volume, its groups and its files as plain data, for `info` and `inspect`. */
import { timeInMs } from "../../core/environment.js";
import type { Store } from "../../core/store.js";
import type { Volume } from "../../core/volume.js";
import { hasBit } from "../../format/bitmap.js";
import { type Inode, isInline, PERMISSIONS, TYPE, typeOf } from "../../format/inode.js";
import { LOG_START } from "../../format/layout.js";
import { profileOf, STATE } from "../../format/superblock.js";
import { damaged } from "../../os/errors.js";
import type { Time } from "../../os/metadata.js";
import { walkPointers } from "../pointer-walk.js";

/** A run of a file's blocks, or a block of pointers with what it leads to. */
export type PointerNode =
  | { index: number; block: number; count: number; unwritten?: true }
  | { index: number; block: number; level: number; children: PointerNode[] };

export function isoTime(time: Time): string {
  const date = new Date(timeInMs({ sec: time.sec, nsec: 0 }));
  if (Number.isNaN(date.getTime())) return `${time.sec} seconds since 1970`;
  return date.toISOString().replace("000Z", `${String(time.nsec).padStart(9, "0")}Z`);
}

export function typeName(inode: { mode: number }): string {
  return Object.entries(TYPE).find(([, bits]) => bits === typeOf(inode))![0];
}

export function describeVolume({ journal, layout, summary, freeMap }: Store) {
  const { superblock } = journal;
  return {
    version: superblock.version,
    profile: profileOf(superblock).name,
    label: superblock.label.toString().replace(/\0+$/, ""),
    uuid: superblock.uuid.toString("hex").replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-"),
    state: superblock.state === STATE.clean ? "clean" : "needs recovery",
    created: isoTime(superblock.created),
    size: layout.blockCount * layout.blockSize,
    blockSize: layout.blockSize,
    blocks: layout.blockCount,
    usedBlocks: summary.usedBlocks,
    freeBlocks: freeMap.freeBlocks,
    inodes: summary.inodeCount,
    groups: layout.groupCount,
    initialisedGroups: summary.initialisedGroups,
    logStart: LOG_START,
    logBlocks: layout.logBlocks,
    backupSuperblock: layout.backupSuperblock,
  };
}

/** The groups that have been used. The rest are all free. */
export async function describeGroups({ layout, summary, cache }: Store) {
  const groups = [];
  for (let group = 0; group < summary.initialisedGroups; group++) {
    const [first, dataStart, end] = [
      layout.groupStart(group),
      layout.dataStart(group),
      layout.groupEnd(group),
    ];
    const freeMap = layout.freeMapBlock(group);
    let used = 0;
    await cache.read(freeMap, (bits) => {
      for (let block = dataStart; block < end; block++) used += Number(hasBit(bits, block - first));
    });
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

export async function pointerTree(store: Store, inode: Inode): Promise<PointerNode[]> {
  const top: PointerNode[] = [];
  const listIn = new Map([[inode.number, top]]);
  await walkPointers(store, inode, ({ holder, block, level, index, unwritten }) => {
    if (!store.layout.isData(block) || listIn.has(block))
      throw damaged(`inode ${inode.number} has a stray pointer to block ${block}`);
    const siblings = listIn.get(holder)!;
    const last = siblings.at(-1);
    if (level > 0) {
      listIn.set(block, []);
      siblings.push({ index, block, level, children: listIn.get(block)! });
    } else if (
      last &&
      "count" in last &&
      last.index + last.count === index &&
      last.block + last.count === block &&
      !last.unwritten === !unwritten
    ) {
      last.count++;
    } else siblings.push({ index, block, count: 1, ...(unwritten && { unwritten }) });
    return true;
  });
  return top;
}

export async function describeFile(volume: Volume, inode: Inode) {
  const { number, generation, uid, gid, links, size, blocks } = inode;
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
      target: (await volume.files.readLink(number)).toString(),
    }),
    atime: isoTime(inode.atime),
    mtime: isoTime(inode.mtime),
    ctime: isoTime(inode.ctime),
    birthtime: isoTime(inode.birthtime),
    xattrs: (await volume.xattrs.list(number)).map(({ name }) => name.toString()),
    pointers: await pointerTree(volume.store, inode),
  };
}
