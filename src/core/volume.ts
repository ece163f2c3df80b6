/**
 * An open volume: every operation, by inode number.
 *
 * A number is good only while its holder has a reference: `names.lookup`, `names.create` and
 * `names.link` each give one, and `inodes.release` gives it back. The root needs none.
 */
import type { Device } from "../device/device.js";
import { type Inode, isDirectory, isInline } from "../format/inode.js";
import { ROOT_INODE } from "../format/layout.js";
import { readSuperblock } from "../format/superblock.js";
import { damaged, FsError } from "../os/errors.js";
import { type Environment, systemEnvironment } from "./environment.js";
import { Files } from "./files.js";
import type { InodeTable } from "./inode-table.js";
import { Names } from "./names.js";
import { assemble, type Parts } from "./parts.js";
import { Renamer } from "./rename.js";
import { Store } from "./store.js";
import type { Xattrs } from "./xattrs.js";

export interface VolumeOptions {
  readOnly?: boolean;
  /** In bytes. */
  cacheSize?: number;
  /** Whether reads move access times. */
  accessTimes?: boolean;
  /** How often dirty blocks are written behind and committed; 0 for never. */
  commitIntervalMs?: number;
  environment?: Environment;
}

const COMMIT_INTERVAL_MS = 5000;

export class Volume {
  readonly inodes: InodeTable;
  readonly xattrs: Xattrs;
  readonly names: Names;
  readonly files: Files;
  readonly rename: Renamer["rename"];
  readonly parts: Parts;
  private timer: NodeJS.Timeout | undefined;
  private closing: Promise<void> | undefined;

  private constructor(
    readonly store: Store,
    options: VolumeOptions,
  ) {
    this.parts = assemble(store);
    this.inodes = this.parts.inodes;
    this.xattrs = this.parts.xattrs;
    this.names = new Names(this.parts);
    this.files = new Files(this.parts, options.accessTimes ?? true);
    const renamer = new Renamer(this.parts, this.names);
    this.rename = renamer.rename.bind(renamer);
  }

  /** Recovers from a crash if there was one. The volume owns the device, even if this fails. */
  static async open(device: Device, options: VolumeOptions = {}): Promise<Volume> {
    const { readOnly = false, environment = systemEnvironment(), cacheSize } = options;
    try {
      const superblock = await readSuperblock(device, { readOnly });
      const volume = new Volume(
        new Store(device, superblock, { readOnly, environment, cacheSize }),
        options,
      );
      await volume.checkEssentials();
      if (!readOnly) await volume.startWriting(options.commitIntervalMs ?? COMMIT_INTERVAL_MS);
      return volume;
    } catch (error) {
      await device.close();
      throw error;
    }
  }

  /**
   * The space that an inode takes, in 512-byte units. Its own block counts if it holds contents.
   */
  sectorsOf(inode: Inode): number {
    const { shape } = this.store;
    return (
      (inode.blocks + shape.xattrBlocks(inode) + Number(isInline(inode))) * (shape.blockSize / 512)
    );
  }

  /** statfs(2), once the deletions under way have finished. Any free block can become an inode. */
  async usage() {
    const { layout, freeMap, summary } = this.store;
    await this.store.finishChores();
    return {
      bsize: layout.blockSize,
      blocks: layout.dataBlocks,
      bfree: freeMap.freeBlocks,
      bavail: freeMap.freeBlocks,
      files: summary.inodeCount + freeMap.freeBlocks,
      ffree: freeMap.freeBlocks,
    };
  }

  sync(): Promise<void> {
    return this.store.sync();
  }

  /** Leaves the image clean and unlocked. The caller has no operation under way. */
  close(): Promise<void> {
    if (!this.closing) {
      clearInterval(this.timer);
      this.inodes.releaseAll();
      this.closing = this.store.shutDown().finally(() => this.store.device.close());
    }
    return this.closing;
  }

  private async checkEssentials(): Promise<void> {
    const { store } = this;
    try {
      const damage = await store.journal.recover();
      if (damage) throw damaged(damage);
      await store.loadSummary();
      const root = await this.inodes.load(ROOT_INODE);
      if (!isDirectory(root) || root.links < 2) throw damaged("its root is not a directory");
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      throw damaged(
        `${store.device.name} is damaged: ${error.message}; run \`pintosfs fsck --repair\``,
      );
    }
  }

  private async startWriting(commitIntervalMs: number): Promise<void> {
    const { store } = this;
    await store.journal.checkpoint();
    await this.parts.orphans.finishAll().catch(store.environment.report);
    if (commitIntervalMs === 0) return;
    this.timer = setInterval(() => {
      // The device reports a failure itself, once.
      if (store.writable && store.hasChanges) store.sync().catch(() => {});
    }, commitIntervalMs).unref();
  }
}
