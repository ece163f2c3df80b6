/**
 * Knows what each block of a volume in use is, and the path of its file, for as long as it runs.
 */
import type { CacheWatcher } from "../../cache/cache.js";
import type { NameWatcher } from "../../core/directory.js";
import { Volume } from "../../core/volume.js";
import { DirectoryNode, KEY } from "../../format/directory-node.js";
import { InodeFields, isDirectory, isInline } from "../../format/inode.js";
import type { Role } from "../../format/layout.js";
import { baseOf, isFrozen, SNAPSHOTS_INODE, SNAPSHOTS_NAMES } from "../../format/snapshots.js";
import { labelOf, Paths, survey } from "../inspect/survey.js";

export interface Purpose {
  role: Role;
  owner: number;
}

const SURVEY_CACHE_BYTES = 4 * 1024 * 1024;

export function removeWatcher<T>(watchers: T[], watcher: T): void {
  if (watchers.includes(watcher)) watchers.splice(watchers.indexOf(watcher), 1);
}

export class Labels {
  readonly paths = new Paths();
  /** Of the blocks in the cache or in the log. No others reach the device. */
  readonly purposes = new Map<number, Purpose>();
  /** Changes that came during the survey, which knows nothing of them. */
  private late: (() => void)[] | undefined = [];

  constructor(private readonly volume: Volume) {
    for (const slot of volume.disk.monitor.clock.slots)
      this.purposes.set(slot.block, { role: slot.role, owner: slot.owner });
    volume.disk.monitor.cacheWatchers.push(this.seeSlot);
    volume.directories.watchers.push(this.seeName);
  }

  /** Reads the names as another process would, so the cache and its counts stay as they are. */
  async learnNames(): Promise<void> {
    const { volume, purposes } = this;
    const reader = await volume.run(volume.disk.openReader());
    this.noteUncommittedNames();
    const logged = [...volume.disk.monitor.log.copies.keys()].filter(
      (block) => !purposes.has(block),
    );
    const unknown = new Set(logged);
    const copy = await Volume.open(reader, {
      environment: volume.disk.environment,
      readOnly: true,
      cacheSize: SURVEY_CACHE_BYTES,
    });
    const surveying = survey(copy, ({ number, parent, name, runs = [] }) => {
      this.paths.add(number, parent, name);
      for (const { start, count, role } of unknown.size > 0 ? runs : []) {
        for (let block = start; block < start + count; block++) {
          if (unknown.delete(block) && !purposes.has(block))
            purposes.set(block, { role, owner: number });
        }
      }
    });
    await copy.run(surveying).finally(() => copy.run(copy.close()));
    for (const change of this.late!) change();
    this.late = undefined;
  }

  of(purpose: Purpose | undefined): string {
    if (!purpose) return "free";
    return labelOf(purpose.role, purpose.owner ? this.pathOf(purpose.owner) : undefined);
  }

  /** Only the live names are known, and a file of a snapshot may have had another. */
  pathOf(number: number): string {
    if (!isFrozen(number)) return this.paths.of(number);
    const directory = `/${SNAPSHOTS_NAMES[0]}`;
    if (number === SNAPSHOTS_INODE) return directory;
    const snapshot = this.volume.snapshots.all.find(({ root }) => baseOf(root) === baseOf(number));
    const top = `${directory}/${snapshot?.name ?? "(deleted)"}`;
    return number === snapshot?.root ? top : `${top}/(inode ${number - baseOf(number)})`;
  }

  stop(): void {
    removeWatcher(this.volume.disk.monitor.cacheWatchers, this.seeSlot);
    removeWatcher(this.volume.directories.watchers, this.seeName);
  }

  /** The names that the last commit lacks are in the dirty blocks of directories. */
  private noteUncommittedNames(): void {
    const { monitor, shape } = this.volume.disk;
    for (const { dirty, role, owner, data } of monitor.clock.slots) {
      const inode = dirty && role === "inode" ? InodeFields.read(data, 0) : undefined;
      const isInInode = inode?.magic && isDirectory(inode) && isInline(inode);
      if (!isInInode && !(dirty && role === "directory")) continue;
      const node = new DirectoryNode(data, isInInode ? shape.bodyAt : 0);
      for (const entry of node.level === 0 ? node.entries() : []) {
        this.change(() => entry.key > KEY.dotDot && this.paths.forget(entry.target));
        this.seeName("added", owner, entry);
      }
    }
  }

  private readonly seeSlot: CacheWatcher = (event, { block, role, owner }, access) => {
    const hasLeft = event === "evict" || event === "drop";
    if (!hasLeft) this.purposes.set(block, { role, owner });
    else if (!this.volume.disk.monitor.log.copies.has(block)) this.purposes.delete(block);
    if (role === "inode" && access === "overwrite") this.change(() => this.paths.forget(block));
  };

  private readonly seeName: NameWatcher = (event, directory, { key, target, name }) => {
    const copy = Buffer.from(name);
    if (key > KEY.dotDot)
      this.change(() => this.paths[event === "added" ? "add" : "remove"](target, directory, copy));
  };

  private change(change: () => void): void {
    if (this.late) this.late.push(change);
    else change();
  }
}
