/** `Stats` and `Dirent`, shaped as Node's. */
import type { BigIntStats, Dirent as NodeDirent, Stats } from "node:fs";
import { timeInMs } from "../core/environment.js";
import type { Volume } from "../core/volume.js";
import { type Inode, TYPE, typeOf } from "../format/inode.js";

class FileKind {
  readonly #type: number;

  constructor(type: number) {
    this.#type = type;
  }

  isFile(): boolean {
    return this.#type === TYPE.file;
  }

  isDirectory(): boolean {
    return this.#type === TYPE.directory;
  }

  isSymbolicLink(): boolean {
    return this.#type === TYPE.symlink;
  }

  isBlockDevice(): boolean {
    return this.#type === TYPE.blockDevice;
  }

  isCharacterDevice(): boolean {
    return this.#type === TYPE.characterDevice;
  }

  isFIFO(): boolean {
    return this.#type === TYPE.fifo;
  }

  isSocket(): boolean {
    return this.#type === TYPE.socket;
  }
}

export class Dirent<Name extends string | Buffer> extends FileKind implements NodeDirent<Name> {
  constructor(
    readonly name: Name,
    readonly parentPath: string,
    type: number,
  ) {
    super(type);
  }

  get path(): string {
    return this.parentPath;
  }
}

/** Turns each number into a bigint if asked to. */
export function widened(numbers: Record<string, number>, bigint: boolean | undefined) {
  if (!bigint) return numbers;
  return Object.fromEntries(
    Object.entries(numbers).map(([name, value]) => [name, BigInt(Math.floor(value))]),
  );
}

export function statsOf(volume: Volume, inode: Inode, bigint?: boolean): Stats | BigIntStats {
  const { mode, uid, gid, rdev, size } = inode;
  const numbers: Record<string, number> = {
    dev: 0,
    mode,
    nlink: inode.links,
    uid,
    gid,
    rdev,
    blksize: volume.store.layout.blockSize,
    ino: inode.number,
    size,
    blocks: volume.sectorsOf(inode),
  };
  const times: Record<string, Date | bigint> = {};
  for (const name of ["atime", "mtime", "ctime", "birthtime"] as const) {
    const time = inode[name];
    numbers[`${name}Ms`] = timeInMs(time);
    times[name] = new Date(Math.round(timeInMs(time)));
    if (bigint) times[`${name}Ns`] = BigInt(time.sec) * 1_000_000_000n + BigInt(time.nsec);
  }
  return Object.assign(
    new FileKind(typeOf(inode)),
    widened(numbers, bigint),
    times,
  ) as unknown as Stats;
}
