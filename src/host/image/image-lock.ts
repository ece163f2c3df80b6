/**
 * One writer, or many readers, for each volume on this machine.
 *
 * A volume is locked in every layer of its store, so all the names that lead to it meet the same
 * lock. One at the start of a layer takes flock(2). Others share that, and lock only their bytes.
 *
 * Read locks on single bytes serve as *marks*, by which a holder says what it is doing. umount(8)
 * returns before the mount's process has flushed, so a locked image is not always in use, and the
 * marks decide between waiting and refusing. They also say which mount serves an image.
 */

import { SECTOR_SIZE } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { monotonicNow, sleep } from "../../threads/timers.js";
import { isOurs, type MountEntry } from "../linux/mount-table.js";
import { readProcIfThere } from "../linux/proc.js";
import { system } from "../platform.js";
import type { LockKind, RangeLocks } from "../system.js";
import type { Layer } from "./store.js";

/** How long a server that is missing from the mount table may take to notice its unmount. */
const NOTICE_MS = 3000;
/** udev locks a block device while it probes it, which it does after every writer. */
const PROBE_MS = 2000;
/** A holder sets its mark only once it has the lock. */
const MARKING_MS = 100;
const RETRY_MS = 5;

/** Counted from the volume's first byte. "closing" means that the holder is worth waiting for. */
const MARKS = { serving: 0, closing: 1 };
const LOCKED_FROM = 2;
/** QEMU claims a whole disk by locking bytes among these. */
const FOREIGN_CLAIMS = { start: 100, length: 200 };
/** Each mount has bytes of its own for a mark, far past the end of any disk. */
const MOUNT_MARKS = { start: 2n ** 62n, bitsEach: 33n };

/** Where the system has no range locks, nobody has one in our way. */
const { tryLock: tryLockRange, lockOn }: RangeLocks = system.rangeLocks ?? {
  tryLock: () => true,
  lockOn: () => undefined,
};

/** A layer that is open. */
export interface Handle {
  fd: number;
  layer: Layer;
}

function mountMark({ device }: MountEntry): bigint {
  const [major = 0n, minor = 0n] = device.split(":").map(BigInt);
  return MOUNT_MARKS.start + (((major << 20n) | minor) << MOUNT_MARKS.bitsEach);
}

/**
 * The marks that mounts have set on their images. Unlike opening
 * an image, reading the kernel's list of locks waits for no process.
 */
export function listedMarks(): { device: string; file: string; sector: number }[] {
  const locks = readProcIfThere("locks").matchAll(/OFDLCK.* (\w+):(\w+):(\d+) (\d{19}) (\d+)$/gm);
  return [...locks].map(([, major, minor, inode, start, end]) => {
    const number = (BigInt(start!) - MOUNT_MARKS.start) >> MOUNT_MARKS.bitsEach;
    return {
      device: `${number >> 20n}:${number % 2n ** 20n}`,
      file: `${Number.parseInt(major!, 16)}:${Number.parseInt(minor!, 16)}:${inode}`,
      sector: Number(BigInt(end!) - BigInt(start!)),
    };
  });
}

export class ImageLock {
  private readonly marks: (() => void)[] = [];

  constructor(
    readonly handles: Handle[],
    /** Of the volume, in the top layer. */
    private readonly offset: number,
  ) {}

  /** From the store upward, so that two who contend meet first in the same layer. */
  tryTake(kind: LockKind): boolean {
    return this.handles.toReversed().every(({ fd, layer }) => {
      const start = layer.start + this.offset;
      const isWhole = start === 0 || !system.rangeLocks;
      const isClaimed =
        kind === "exclusive" &&
        lockOn(fd, FOREIGN_CLAIMS.start, FOREIGN_CLAIMS.length) !== undefined;
      return (
        !isClaimed &&
        system.tryLock(fd, isWhole ? kind : "shared") &&
        tryLockRange(fd, kind, start + LOCKED_FROM, 1)
      );
    });
  }

  async take(kind: LockKind, name: string): Promise<void> {
    const isDevice = this.handles.some(({ layer }) => layer.kind !== "file");
    const patience = monotonicNow() + (isDevice ? PROBE_MS : MARKING_MS);
    let noticedBy = monotonicNow() + NOTICE_MS;
    while (!this.tryTake(kind)) {
      const mount = this.mounts()[0];
      if (mount) throw mountedOn(name, mount);
      if (this.hasMark("closing")) noticedBy = monotonicNow() + NOTICE_MS;
      else if (monotonicNow() > (this.hasMark("serving") ? noticedBy : patience)) {
        if (this.tryTake(kind)) return;
        throw inUse(name);
      }
      await sleep(RETRY_MS);
    }
  }

  /** Extends a writer's lock over the volume's first `size` bytes. */
  cover(size: number, name: string): void {
    for (const { fd, layer } of this.handles) {
      const start = layer.start + this.offset + LOCKED_FROM;
      if (!tryLockRange(fd, "exclusive", start, Math.max(1, size - LOCKED_FROM))) throw inUse(name);
    }
  }

  mark(mark: keyof typeof MARKS): void {
    this.setMark((layer) => [layer.start + this.offset + MARKS[mark], 1]);
  }

  /** For descriptors that have been opened anew. */
  restoreMarks(): void {
    for (const set of this.marks) set();
  }

  /** A longer lock is no mark, but a reader's own lock adjoins its marks. */
  hasMark(mark: keyof typeof MARKS): boolean {
    return this.handles.some(({ fd, layer }) => {
      const length = lockOn(fd, layer.start + this.offset + MARKS[mark], 1) ?? 0;
      return length > 0 && length <= LOCKED_FROM + 1;
    });
  }

  /** The mark's length tells where the volume starts. */
  markMount(mount: MountEntry): void {
    this.setMark((layer) => [mountMark(mount), this.markLength(layer)]);
  }

  /** The mounts that others serve from this store: first those of our volume, and then the rest. */
  mounts({ isExact = false } = {}): MountEntry[] {
    const [own, others]: MountEntry[][] = [[], []];
    for (const mount of system.disks?.mounts().filter(isOurs) ?? []) {
      for (const { fd, layer } of this.handles) {
        const length = lockOn(fd, mountMark(mount), 1);
        const isAround = layer.start + this.offset === 0 || length === 1;
        if (length === this.markLength(layer)) own!.push(mount);
        else if (length && isAround && !isExact) others!.push(mount);
      }
    }
    return [...own!, ...others!];
  }

  private setMark(rangeIn: (layer: Layer) => [start: number | bigint, length: number]): void {
    for (const { fd, layer } of this.handles)
      this.marks.push(() => tryLockRange(fd, "shared", ...rangeIn(layer)));
    this.restoreMarks();
  }

  private markLength({ start }: Layer): number {
    return 1 + (Math.floor((start + this.offset) / SECTOR_SIZE) % 2 ** 32);
  }
}

export function mountedOn(name: string, mount: MountEntry): FsError {
  const remedy = `unmount it first${isOurs(mount) ? " with `pintosfs umount`" : ""}`;
  return new FsError("EBUSY", `${name} is in use, mounted on ${mount.directory}; ${remedy}`);
}

export function inUse(name: string): FsError {
  return new FsError("EBUSY", `${name} is in use by another program; wait for it or stop it`);
}
