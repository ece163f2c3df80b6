/**
 * What we ask of an operating system beyond what Node offers on all of them. `platform.ts` picks
 * one of three: `linux/system.ts`, `windows.ts` and `darwin.ts`.
 */
import type { Time } from "../encoding/time.js";
import type { Inode } from "../format/inode.js";
import type { MountEntry } from "./linux/mount-table.js";

export type LockKind = "shared" | "exclusive";
type Position = number | bigint;

export interface Metadata
  extends Pick<Inode, "mode" | "uid" | "gid" | "size" | "rdev" | "links" | "atime" | "mtime"> {
  /** The same for all the names of one file. */
  identity: string;
  /** Of a symbolic link, for a host that `hasDirectoryLinks`. */
  leadsToDirectory?: boolean;
  /** When the file last changed in any way. It is never copied. */
  ctime?: Time;
}

/** Locks on some of a file's bytes. */
export interface RangeLocks {
  /** Returns false if someone else has a lock in the way. */
  tryLock(fd: number, kind: LockKind, start: Position, length: Position): boolean;
  /** The length of a lock that someone else has on any of these bytes; 0 if it has no end. */
  lockOn(fd: number, start: Position, length: Position): number | undefined;
}

/** What the kernel tells of its disks and mounts. A device's number is "MAJOR:MINOR". */
export interface Disks {
  mounts(): MountEntry[];
  /** One of a block device's files in sysfs. */
  setting(number: string, name: string): string | undefined;
  /** The numbers of the loop devices that are attached. */
  loopDevices(): string[];
  /** What stat(2) would say of the file or the device beneath a loop device. */
  loopStatus(path: string): { dev: bigint; ino: bigint; rdev: bigint };
  sizeOf(fd: number): number;
  /** Opens a file again, so that transfers go past the host's cache. */
  openDirect(fd: number, flags: number): number;
}

export interface System {
  /** Whether a name may lead to a file that is listed under another, as `A` does to `a`. */
  ignoresCase: boolean;
  /** Whether a rename can replace a file that someone has open. */
  canReplaceOpenFile: boolean;
  /** Without it, a volume can be only in a file. */
  disks?: Disks;
  /** Without them, all the volumes in one file share one lock. */
  rangeLocks?: RangeLocks;

  /** Whether no limit stands in the way of a thread. V8 aborts if it lacks the memory for one. */
  hasRoomForThread?(): boolean;

  /** The same path with slashes between its names, and with nothing but a name after the last. */
  withSlashes(path: string): string;
  /** How many characters at the start of a path name a drive, as `C:` does. */
  driveLength(path: string): number;
  isDevicePath(path: string): boolean;
  /** Why no file can have this name, if none can. */
  faultInName(name: Buffer): string | undefined;

  /** Locks a file until it is closed, or returns false if someone else holds it. */
  tryLock(fd: number, kind: LockKind): boolean;
  /** Fills the buffers if the host has all the bytes in memory, and never waits for its disk. */
  readIfCached(fd: number, buffers: Buffer[], position: number): boolean;
  /** Asks the host to start writing what it has buffered. This makes nothing durable. */
  startWriteback(fd: number): Promise<void>;
  dropCachedPages(fd: number): void;
  /** Lets a file have holes, where it must ask for that. */
  makeSparse(fd: number): void;
  /** Frees a range of a file. Returns whether the host could. */
  punchHole(fd: number, position: number, length: number): boolean;
  punchHoleLater(fd: number, position: number, length: number): Promise<boolean>;
  /** The ranges of a file that may hold data. Where the host cannot tell, that is all of it. */
  dataRanges(fd: number, size: number, from?: number): Iterable<[start: number, end: number]>;
  /** Opens a file or a directory in such a way that fsync takes it. */
  openToSync(path: string | Buffer): number;
  /** Syncs all of the filesystem that a file is on, where the host can. */
  syncFilesystem(fd: number): void;

  /** Of the calls from here on, only this one can follow a final symbolic link. */
  stat(path: Buffer, follow: boolean): Metadata;
  readLink(path: Buffer): Buffer;
  /** Whether a symbolic link must be told if it leads to a directory. */
  hasDirectoryLinks?: boolean;
  makeLink(target: Buffer, path: Buffer, leadsToDirectory?: boolean): void;
  /** Replaces what has the new name, whatever its mode. */
  rename(from: Buffer, to: Buffer): void;
  /** Makes a special file. */
  makeNode(path: Buffer, mode: number, rdev: number): void;
  setTimes(path: Buffer, atime: Time, mtime: Time): void;
  listXattrs(path: Buffer): Buffer[];
  getXattr(path: Buffer, name: Buffer): Buffer;
  setXattr(path: Buffer, name: Buffer, value: Buffer): void;
}
