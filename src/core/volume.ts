/**
 * An open volume: every operation, by inode number. Each is a thread, which `scheduler` runs.
 *
 * A number is good only while its holder has a reference: `filesys.lookup`, `filesys.create` and
 * `filesys.link` each give one, and `inodes.release` gives it back. The root needs none.
 */
import type { Device } from "../device/device.js";
import { damaged, FsError } from "../device/errors.js";
import type { Environment } from "../format/environment.js";
import { type Inode, isDirectory, isInline } from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import { profileOf, readSuperblock, type Superblock } from "../format/superblock.js";
import { Scheduler, type Thread } from "../threads/thread.js";
import { Directories } from "./directory.js";
import { Disk, type DiskOptions } from "./disk.js";
import { Files } from "./file.js";
import { Filesys } from "./filesys/filesys.js";
import { Renamer } from "./filesys/rename.js";
import { BlockMap } from "./inode/block-map.js";
import { InodeData } from "./inode/data.js";
import { Orphans } from "./inode/orphans.js";
import { ReadAhead } from "./inode/read-ahead.js";
import { InodeTable } from "./inode/table.js";
import { Xattrs } from "./inode/xattrs.js";
import { SnapshotsDirectory } from "./snapshots/directory.js";
import { Snapshots } from "./snapshots/snapshots.js";
import type { ChangeListener } from "./transactions.js";
import { WriteBehind } from "./write-behind.js";

export interface VolumeOptions extends DiskOptions {
  /** Whether reads move access times. */
  accessTimes?: boolean;
  /** How old a change may grow before it is committed; 0 for no limit. */
  commitIntervalMs?: number;
  /** Also commits when changes cease, in a profile that has a time for that. */
  commitsWhenQuiet?: boolean;
  /** With `readOnly`: shows the last checkpoint, without the commits that the log holds. */
  ignoresLog?: boolean;
  /** Nobody will look at the device without calling `Disk.syncDevice`, not even after `close`. */
  isInMemory?: boolean;
  environment: Environment;
  listener?: ChangeListener;
  /** Volumes that one thread uses together must share this. */
  scheduler?: Scheduler;
}

const COMMIT_INTERVAL_MS = 5000;
const COMMIT = { name: "commit" };
const ignore = () => {};

export class Volume {
  readonly disk: Disk;
  readonly snapshots: Snapshots;
  readonly inodes: InodeTable;
  readonly xattrs: Xattrs;
  readonly directories: Directories;
  readonly orphans: Orphans;
  readonly files: Files;
  readonly filesys: Filesys;
  readonly renamer: Renamer;
  readonly writeBehind: WriteBehind | undefined;

  private constructor(
    device: Device,
    superblock: Superblock,
    readonly scheduler: Scheduler,
    options: VolumeOptions,
  ) {
    const { environment, commitIntervalMs = options.isInMemory ? 0 : COMMIT_INTERVAL_MS } = options;
    const quietMs = (options.commitsWhenQuiet && profileOf(superblock).quietMs) || commitIntervalMs;
    // The device reports a failure itself, once.
    const commit = () => scheduler.spawn(COMMIT, this.sync(), ignore, ignore);
    this.writeBehind = commitIntervalMs
      ? new WriteBehind(commitIntervalMs, quietMs, commit)
      : undefined;
    const listeners = [this.writeBehind, options.listener].filter(
      (listener) => listener !== undefined,
    );
    const { disk, cache, store } = Disk.withLayers(
      device,
      superblock,
      scheduler,
      environment,
      listeners,
      options,
    );

    const listing = new SnapshotsDirectory(disk, store);
    const inodes = new InodeTable(disk, cache, listing, (node) => {
      if (disk.transactions.writable)
        disk.startInBackground({ name: "free", node }, orphans.destroy(node));
    });
    const map = new BlockMap(disk, cache);
    const data = new InodeData(disk, cache, map);
    const xattrs = new Xattrs(disk, cache, inodes);
    const directories = new Directories(disk, cache, map, data, listing);
    const orphans: Orphans = new Orphans(disk, cache, inodes, map, directories, xattrs);
    const readAhead = new ReadAhead(disk, cache, inodes, map, data);
    const when = options.accessTimes === false ? "never" : "relative";
    this.files = new Files(disk, inodes, map, data, xattrs, orphans, readAhead, {
      file: when,
      directory: when,
    });
    this.filesys = new Filesys(disk, inodes, directories, data, xattrs, orphans);
    this.renamer = new Renamer(disk, inodes, directories, orphans, this.filesys);
    this.snapshots = new Snapshots(disk, cache, store, inodes, orphans, options);
    this.disk = disk;
    this.inodes = inodes;
    this.xattrs = xattrs;
    this.directories = directories;
    this.orphans = orphans;
  }

  /** Recovers from a crash if there was one. The volume owns the device, even if this fails. */
  static open(device: Device, options: VolumeOptions): Promise<Volume> {
    const { scheduler = new Scheduler() } = options;
    return scheduler.run({ name: "open" }, Volume.openUnder(scheduler, device, options));
  }

  /** `open`, for a thread that `scheduler` is running. */
  static *openUnder(scheduler: Scheduler, device: Device, options: VolumeOptions): Thread<Volume> {
    try {
      const superblock = yield* readSuperblock(device, { readOnly: options.readOnly });
      const volume = new Volume(device, superblock, scheduler, options);
      yield* volume.checkEssentials(!(options.readOnly && options.ignoresLog));
      if (!options.readOnly) yield* volume.startWriting();
      if (options.isInMemory) volume.disk.keepInCache();
      return volume;
    } catch (error) {
      yield* device.close();
      throw error;
    }
  }

  run<T>(thread: Thread<T>, name = "call"): Promise<T> {
    return this.scheduler.run({ name }, thread);
  }

  /** An inode's space, in 512-byte units. Its own block counts if it holds contents. */
  sectorsOf(inode: Inode): number {
    const { shape } = this.disk;
    const blocks = inode.blocks + shape.xattrBlocks(inode) + Number(isInline(inode));
    return blocks * (shape.blockSize / 512);
  }

  sync(): Thread<void> {
    return this.disk.transactions.sync();
  }

  /** An unmount need not tell us of each reference that it drops. */
  releaseAll(): void {
    for (const number of [...this.inodes.unlinked])
      this.inodes.release(number, Number.POSITIVE_INFINITY);
  }

  /** Commits, brings every block home, marks the volume clean, and refuses changes from then on. */
  stopWriting(): Thread<void> {
    return this.disk.stopWriting();
  }

  /** Leaves the image clean and unlocked. The caller has no operation under way. */
  *close(): Thread<void> {
    try {
      yield* this.stopWriting();
    } finally {
      this.writeBehind?.stop();
      yield* this.disk.device.close();
    }
  }

  private *checkEssentials(recovers: boolean): Thread<void> {
    const { device } = this.disk;
    try {
      yield* this.disk.open(recovers);
      const root = yield* this.inodes.load(ROOT_INODE);
      if (!isDirectory(root) || root.links < 2) throw damaged("its root is not a directory");
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      throw damaged(`${device.name} is damaged: ${error.message}; run \`pintosfs fsck --repair\``);
    }
  }

  /** Marks the volume as in use, and takes changes from then on. */
  *startWriting(): Thread<void> {
    yield* this.disk.startWriting();
    if (this.inodes.open.size > 0) return;
    try {
      yield* this.orphans.finishAll();
    } catch (error) {
      this.disk.environment.report(error);
    }
  }
}
