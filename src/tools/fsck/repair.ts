/** Carries out what a check found. It works on a copy in memory, so it may stop anywhere. */

import { STEP_BLOCKS } from "../../core/step.js";
import { Volume } from "../../core/volume.js";
import { isZero, readBlock } from "../../device/device.js";
import {
  branchTo,
  DirectoryNode,
  dotEntries,
  type Entry,
  entrySize,
  KEY,
} from "../../format/directory-node.js";
import { FLAG, type Inode, isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { withKeys } from "../../format/name-hash.js";
import { INCOMPATIBLE_FEATURE } from "../../format/superblock.js";
import type { Scheduler, Thread } from "../../threads/thread.js";
import type { Findings } from "./findings.js";
import type { Keeper } from "./snapshots/keeper.js";

export interface Rescue {
  /** Where the file was, if that is known. */
  from?: string;
  to: string;
  /** Whether some of its contents are lost or wrong. */
  isDamaged: boolean;
}

type Unkeyed = Omit<Entry, "key">;
type Node = { level: number; entries: Entry[] };

const CACHE_BYTES = 4 * 1024 * 1024;

/** As few nodes as can hold the entries, so that a directory never needs more room than it had. */
function packedTree(entries: Entry[], blockSize: number): Node[] {
  const below: Node[] = [];
  for (let level = 0, rest = entries; ; level++) {
    const nodes: Node[] = [];
    let room = 0;
    for (const entry of rest) {
      if (room < entrySize(entry.name)) {
        nodes.push({ level, entries: [] });
        room = blockSize - DirectoryNode.HEADER_SIZE;
      }
      nodes.at(-1)!.entries.push(entry);
      room -= entrySize(entry.name);
    }
    if (nodes.length === 1) return nodes.concat(below);
    rest = nodes.map((node, at) => branchTo(at === 0 ? 0 : node.entries[0]!.key, below.push(node)));
  }
}

class Mender {
  constructor(private readonly volume: Volume) {}

  private step<T>(number: number, change: (inode: Inode) => Thread<T>): Thread<T> {
    return this.volume.inodes.step(number, STEP_BLOCKS, change);
  }

  /** The directory is empty, and has no blocks. */
  *fill(number: number, given: Unkeyed[]): Thread<void> {
    const { directories, disk, inodes } = this.volume;
    const entries = withKeys(disk.superblock.hashKey, given);
    const dots = dotEntries(number, yield* directories.parentOf(yield* inodes.load(number)));
    const [root, ...others] = packedTree([...dots, ...entries], disk.shape.blockSize);
    yield* this.step(number, (directory) => this.writeRoot(directory, root!, entries.length));
    for (const node of others)
      yield* this.step(number, (directory) =>
        directories.append(directory, node.level, node.entries),
      );
  }

  private *writeRoot(directory: Inode, { level, entries }: Node, entryCount: number): Thread<void> {
    const { disk } = this.volume;
    const { shape } = disk;
    const body = (yield* disk.updateBlock(directory.number, "inode", directory.number)).subarray(
      shape.bodyAt,
    );
    const size = entries.reduce(
      (sum, entry) => sum + entrySize(entry.name),
      DirectoryNode.HEADER_SIZE,
    );
    directory.entryCount = entryCount;
    if (level === 0 && size <= body.length) return DirectoryNode.write(body, 0, entries);
    body.fill(0);
    Object.assign(directory, { size: 0, flags: directory.flags & ~FLAG.inline });
    yield* this.volume.directories.append(directory, level, entries);
  }

  *drop(number: number, name: Buffer): Thread<void> {
    if (!(yield* this.step(number, (directory) => this.dropFrom(directory, name))))
      yield* this.volume.orphans.trim(number);
  }

  private *dropFrom(directory: Inode, name: Buffer): Thread<boolean> {
    const { directories, filesys } = this.volume;
    yield* directories.remove(directory, (yield* directories.lookup(directory, name)).key);
    return yield* filesys.shrinkIfEmpty(directory);
  }

  /** Returns where each inode is now. */
  *rescue(numbers: number[]): Thread<string[]> {
    const { inodes, directories } = this.volume;
    const { home, name } = yield* this.step(ROOT_INODE, (root) => this.lostAndFound(root));
    const entries: Unkeyed[] = [];
    for (const target of numbers) {
      const type = typeOf(yield* inodes.load(target));
      entries.push({ target, type, name: yield* this.freeName(home, `#${target}`) });
      if (type !== TYPE.directory) continue;
      yield* this.step(target, (lost) =>
        directories.redirect(lost, KEY.dotDot, { target: home.number, type }),
      );
    }
    if (home.entryCount === 0 && home.blocks === 0) yield* this.fill(home.number, entries);
    else
      for (const entry of entries)
        yield* this.step(home.number, (directory) => this.add(directory, entry));
    yield* this.step(home.number, (directory) => this.countLinks(directory, entries));
    return entries.map((entry) => `/${name}/${entry.name}`);
  }

  private *add(directory: Inode, entry: Unkeyed): Thread<void> {
    const { key } = yield* this.volume.directories.lookup(directory, entry.name);
    yield* this.volume.directories.add(directory, { ...entry, key });
  }

  private *countLinks(directory: Inode, added: Unkeyed[]): Thread<void> {
    directory.links += added.filter(({ type }) => type === TYPE.directory).length;
  }

  /** `name`, or else `name.1`, `name.2` and so on: the first that is free, or that `will do`. */
  private *freeName(directory: Inode, name: string, willDo = (_: Entry) => false): Thread<Buffer> {
    for (let count = 0; ; count++) {
      const variant = Buffer.from(count === 0 ? name : `${name}.${count}`);
      const { entry } = yield* this.volume.directories.lookup(directory, variant);
      if (!entry || willDo(entry)) return variant;
    }
  }

  /** It is made by hand, since the root may be immutable. */
  private *lostAndFound(root: Inode): Thread<{ home: Inode; name: Buffer }> {
    const { inodes, directories, filesys } = this.volume;
    const name = yield* this.freeName(root, "lost+found", ({ type }) =>
      isDirectory({ mode: type }),
    );
    const { entry, key } = yield* directories.lookup(root, name);
    if (entry) return { home: yield* inodes.load(entry.target), name };
    const home = yield* inodes.allocate({
      mode: TYPE.directory | 0o700,
      uid: root.uid,
      gid: root.gid,
    });
    home.links = 2;
    yield* directories.initialise(home, ROOT_INODE);
    yield* inodes.save(home);
    yield* filesys.enter(root, key, name, home);
    return { home, name };
  }
}

/** A patch that gives a block what its checksum vouches for mends it for the snapshots too. */
function* applyPatches(keeper: Keeper, { patches, evidence, layout }: Findings): Thread<void> {
  const { journal, medium } = keeper;
  const { device, crc32 } = medium;
  function* patched(block: number): Thread<Buffer> {
    const [data] = yield* evidence.raw(block, [Buffer.alloc(layout.blockSize)]);
    for (const edit of patches.get(block)!) edit(data!);
    return data!;
  }
  const blocks = [...patches.keys()].sort((a, b) => a - b);
  const changing: number[] = [];
  for (const block of blocks.filter((one) => keeper.mustSave(one))) {
    const [checksum] = yield* journal.checksums.get(block, 1);
    if (crc32(yield* patched(block), block) !== checksum) changing.push(block);
  }
  yield* keeper.save(changing, yield* keeper.census());
  for (const block of blocks) {
    const data = yield* patched(block);
    const before = yield* readBlock(device, block, layout.blockSize);
    // What could not be read came as zeros, and writing it lets a disk replace the sector.
    if (!data.equals(before) || isZero(before)) yield* device.write(block, [data]);
    yield* journal.checksums.set(block, [crc32(data, block)]);
  }
  yield* journal.checksums.save();
  yield* journal.amend({
    incompatibleFeatures: journal.superblock.incompatibleFeatures & ~INCOMPATIBLE_FEATURE.repairing,
    repair: { doubts: 0, planBytes: 0, planChecksum: 0 },
  });
}

/** The keeper's device is the copy. */
export function* repair(
  keeper: Keeper,
  findings: Findings,
  scheduler: Scheduler,
): Thread<Rescue[]> {
  const { refills, drops, rescued, damaged } = findings;
  yield* applyPatches(keeper, findings);
  const options = {
    environment: findings.evidence.environment,
    cacheSize: CACHE_BYTES,
    commitIntervalMs: 0,
    isRepairing: true,
    accessTimes: false,
  };
  const volume = yield* Volume.openUnder(scheduler, keeper.medium.device, options);
  const mender = new Mender(volume);
  for (const [number, names] of drops) {
    for (const name of refills.has(number) ? [] : names)
      yield* mender.drop(number, Buffer.from(name, "latin1"));
  }
  for (const [number, entries] of refills) {
    yield* mender.fill(
      number,
      entries.filter(({ name }) => !drops.get(number)?.has(name.toString("latin1"))),
    );
  }
  const places = rescued.size > 0 ? yield* mender.rescue([...rescued.keys()]) : [];
  yield* volume.close();
  return [...rescued].map(([number, from], at) => ({
    from,
    to: places[at]!,
    isDamaged: damaged.has(number),
  }));
}
