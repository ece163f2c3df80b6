/**
 * Which bytes a name stands for. A *store* is a file or a disk. A loop device or a partition is
 * only a window on one, so a name leads down through *layers*, of which the last is the store.
 */

import type { BigIntStats } from "node:fs";
import { basename } from "node:path";
import { SECTOR_SIZE } from "../../device/device.js";
import { fs, pathText } from "../fs.js";
import { identityOfNode, type Node, numberOf } from "../identity.js";
import { FILESYSTEM_TYPE } from "../linux/mount-table.js";
import { system } from "../platform.js";

export interface Layer {
  identity: string;
  /** A name that leads to it, unless it has been deleted or lies in another namespace. */
  path: string;
  kind: "file" | "loop" | "partition" | "disk";
  /** Where the first byte of the top layer lies in this one. */
  start: number;
  /** The least that a block device transfers. A file has none. */
  sectorSize?: number;
  /** Whether it is a loop device that goes away with its last user. */
  clearsItself?: boolean;
  isReadOnly?: boolean;
}

export interface Store {
  /** That of the last layer. */
  identity: string;
  layers: Layer[];
  /** How many bytes a block device shows. A file can grow, so it shows more than any disk has. */
  size: number;
}

/** What statfs(2) calls the filesystems whose files other machines may have open. */
const SHARED_FILESYSTEMS = {
  afs: 0x6b414653,
  beegfs: 0x19830326,
  ceph: 0x00c36400,
  cifs: 0xff534d42,
  fuse: 0x65735546,
  gfs2: 0x01161970,
  gpfs: 0x47504653,
  lustre: 0x0bd00bd0,
  nfs: 0x6969,
  ocfs2: 0x7461636f,
  openafs: 0x5346414f,
  plan9: 0x01021997,
  smb2: 0xfe534d42,
  vboxsf: 0x786f4256,
};

const setting = (number: string, name: string) => system.disks?.setting(number, name);

function devicePath(number: string): string {
  return `/dev/${/^DEVNAME=(.*)$/m.exec(setting(number, "uevent") ?? "")?.[1] ?? number}`;
}

function statOf(target: string | Buffer | number): BigIntStats {
  return typeof target === "number"
    ? fs.fstatSync(target, { bigint: true })
    : fs.statSync(target, { bigint: true });
}

/** Of the top layer alone. Undefined if the name leads nowhere. */
export function identityOf(target: string | Buffer | number): string | undefined {
  try {
    return identityOfNode(statOf(target));
  } catch {
    return undefined;
  }
}

/** Only those who may open a loop device can ask it. Others go by the name that it shows. */
function backingOf(loop: string, path: string): Node | undefined {
  try {
    return system.disks?.loopStatus(loop);
  } catch {
    return identityOf(path) ? statOf(path) : undefined;
  }
}

function layersOfNode(node: Node, path: string, start: number): Layer[] {
  if (node.rdev) return layersOfDevice(numberOf(node.rdev), path, start);
  return [{ identity: identityOfNode(node), path, kind: "file", start }];
}

function layersOfDevice(number: string, path: string, start: number): Layer[] {
  const get = (name: string) => setting(number, name);
  const sectorSize = Number(
    get("queue/logical_block_size") ?? get("../queue/logical_block_size") ?? SECTOR_SIZE,
  );
  const layer = {
    identity: `block ${number}`,
    path,
    start,
    sectorSize,
    isReadOnly: get("ro") === "1",
  };
  const disk = get("partition") && get("../dev");
  if (disk) {
    const below = start + Number(get("start")) * SECTOR_SIZE;
    return [{ ...layer, kind: "partition" }, ...layersOfDevice(disk, devicePath(disk), below)];
  }
  const file = get("loop/backing_file");
  const backing = file && backingOf(path, file);
  if (!backing) return [{ ...layer, kind: "disk" }];
  const below = start + Number(get("loop/offset"));
  const clearsItself = get("loop/autoclear") === "1";
  return [{ ...layer, kind: "loop", clearsItself }, ...layersOfNode(backing, file, below)];
}

function storeWith(layers: Layer[]): Store {
  const sectors = setting(layers[0]!.identity.replace("block ", ""), "size");
  const size = sectors ? Number(sectors) * SECTOR_SIZE : Number.MAX_SAFE_INTEGER;
  return { identity: layers.at(-1)!.identity, layers, size };
}

/** With `fd`, the store that was opened under that name. It throws if there is none. */
export function storeOf(path: string | Buffer, fd?: number): Store {
  return storeWith(layersOfNode(statOf(fd ?? path), pathText(path), 0));
}

/** Whether two names lead to some of the same bytes. */
export function isSameStore(one: string | Buffer, other: string | Buffer): boolean {
  if (!identityOf(one) || !identityOf(other)) return false;
  const [a, b] = [storeOf(one), storeOf(other)];
  const [startA, startB] = [a.layers.at(-1)!.start, b.layers.at(-1)!.start];
  return a.identity === b.identity && startA < startB + b.size && startB < startA + a.size;
}

/** Every loop device that is attached, each as the top of its store. */
export function loopDevices(): Store[] {
  return (system.disks?.loopDevices() ?? []).map((number) =>
    storeWith(layersOfDevice(number, devicePath(number), 0)),
  );
}

/**
 * Whether another machine could reach the store, where none of our locks would stop it. No disk
 * can say that it is not iSCSI, NBD or RBD.
 */
export function mayBeShared({ layers, identity }: Store): boolean {
  if (!system.disks) return false;
  const { kind, path } = layers.at(-1)!;
  if (kind !== "file") return !/^z?ram\d/.test(basename(path));
  const type = identityOf(path) === identity ? fs.statfsSync(path).type >>> 0 : 0;
  if (type !== SHARED_FILESYSTEMS.fuse) return Object.values(SHARED_FILESYSTEMS).includes(type);
  // ntfs-3g and its like serve a disk that only this machine has mounted, and so do we.
  const name = filesystemOf(identity);
  return !name.startsWith("fuseblk") && name !== FILESYSTEM_TYPE;
}

/** rbd-fuse shows Ceph's disks as files. Truncating or replacing one would do that to the disk. */
export function standsForDisk({ identity }: Store): boolean {
  return filesystemOf(identity).startsWith("fuse.rbd");
}

function filesystemOf(identity: string): string {
  return system.disks?.mounts().find(({ device }) => identity.startsWith(`${device}:`))?.type ?? "";
}
