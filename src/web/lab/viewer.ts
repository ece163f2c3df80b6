/**
 * Looks at a mounted volume as its programs see it, uncommitted changes too, without touching its
 * cache or its counts. A second, read-only volume does that: its reads take each block from
 * wherever the newest version lies, and check no checksum, so that damage can be looked at.
 */
import { Volume } from "../../core/volume.js";
import { type Device, readBlock } from "../../device/device.js";
import { errnoOf } from "../../device/errors.js";
import { hasBit } from "../../format/bitmap.js";
import { type Inode, InodeFields, isInline } from "../../format/inode.js";
import { LOG_START } from "../../format/layout.js";
import {
  isFrozen,
  SNAPSHOT_SPAN,
  SNAPSHOTS_INODE,
  SNAPSHOTS_NAMES,
} from "../../format/snapshots.js";
import { Scheduler, type Thread } from "../../threads/thread.js";
import { Atlas } from "../../tools/inspect/atlas.js";
import { decodeBlock } from "../../tools/inspect/decode.js";
import { describeLog } from "../../tools/inspect/describe.js";
import { type Paths, pointerTree } from "../../tools/inspect/survey.js";
import type { InodeState } from "./data.js";
import type { Drive } from "./drive.js";
import { runAside } from "./scheduler.js";
import { plainBlock } from "./sentences.js";

export interface SeenFile {
  path: string;
  inode: Inode;
}

export class Viewer {
  private readonly copy: Volume;
  /** The paths in each snapshot that has been looked into, by its id. */
  private readonly frozenPaths = new Map<number, Paths>();

  constructor(
    readonly live: Volume,
    private readonly image: Device,
    private readonly drive: Drive,
  ) {
    const scheduler = new Scheduler();
    const { environment, monitor, layout } = live.disk;
    const cacheSize = monitor.clock.capacity * layout.blockSize;
    const options = { environment, readOnly: true, commitIntervalMs: 0, cacheSize };
    this.copy = scheduler.runNow({ name: "open" }, Volume.openUnder(scheduler, image, options));
    const read = this.readNewest.bind(this);
    Object.assign(this.copy.disk.monitor.log, { read });
    Object.assign(this.copy.disk.monitor.snapshots, { read });
    Object.assign(this.copy.disk.device, { read });
  }

  /** `use` gets the second volume, brought up to date. */
  look<T>(use: (volume: Volume) => Thread<T>): T {
    const { disk, scheduler } = this.copy;
    for (const { block, data } of disk.monitor.clock.slots)
      if (block >= 0) data.set(this.newest(block));
    Object.assign(disk.summary, this.live.disk.summary);
    Object.assign(disk.monitor.log, { superblock: this.live.disk.superblock });
    const { catalogue, flaws, used } = this.live.disk.monitor.snapshots;
    Object.assign(disk.monitor.snapshots, { catalogue, flaws, used });
    return scheduler.runNow({ name: "look" }, use(this.copy));
  }

  survey(): { atlas: Atlas; files: SeenFile[] } {
    const inodes = new Map<number, Inode>();
    const files: SeenFile[] = [];
    const atlas = new Atlas(this.copy);
    this.look(() =>
      atlas.fill(({ number, parent, name, inode = inodes.get(number) }) => {
        if (!inode || !parent) return;
        inodes.set(number, inode);
        files.push({ path: `${atlas.paths.of(parent).replace(/\/$/, "")}/${name}`, inode });
      }),
    );
    return { atlas, files };
  }

  pathInSnapshot(number: number): string {
    if (number === SNAPSHOTS_INODE) return `/${SNAPSHOTS_NAMES[0]}`;
    const id = Math.floor(number / SNAPSHOT_SPAN);
    const { catalogue } = this.live.disk.monitor.snapshots;
    const snapshot = catalogue.snapshots[catalogue.indexOf(id)];
    if (!snapshot) return "a deleted snapshot";
    if (!this.frozenPaths.has(id))
      this.frozenPaths.set(id, this.look((volume) => new Atlas(volume, snapshot).fill()).paths);
    return this.frozenPaths.get(id)!.of(number);
  }

  decode(atlas: Atlas, block: number) {
    const { monitor, environment } = this.live.disk;
    const isDirty = this.isLive(block) && monitor.slotOf(block)?.dirty;
    const logged = this.isLive(block) ? monitor.log.copies.get(block) : undefined;
    const checksum = isDirty
      ? environment.crc32(this.newest(block), block)
      : (logged?.checksum ?? this.drive.checksums.get(block));
    const own = this.copy.disk.monitor;
    const decoded = this.look(function* ({ disk }) {
      if (checksum !== undefined)
        own.storedChecksum = function* () {
          return checksum;
        };
      try {
        return yield* decodeBlock(atlas, block, yield* describeLog(disk));
      } finally {
        Reflect.deleteProperty(own, "storedChecksum");
      }
    });
    if (isDirty) decoded.notes.unshift("These bytes are only in the cache so far.");
    else if (logged) decoded.notes.unshift("These bytes are in the log, and not yet at home.");
    return { ...decoded, role: atlas.regionOf(block).role };
  }

  /** Undefined if the block is no inode, or is halfway through a change. */
  inode(number: number): (InodeState & { blocks: number }) | undefined {
    const { layout, shape } = this.live.disk;
    if (!layout.canBeInode(plainBlock(number))) return undefined;
    const inode = InodeFields.read(this.newest(number), 0);
    if (shape.faultOf(inode, plainBlock(number))) return undefined;
    inode.number = number;
    const newest = (block: number) => this.newest(block);
    const disk = Object.assign(Object.create(this.copy.disk), {
      *readBlock(block: number) {
        return newest(block);
      },
    });
    try {
      const pointers = runAside(pointerTree({ disk } as Volume, inode));
      const { size, blocks } = inode;
      const { directPointers } = shape;
      return {
        path: "",
        number,
        size,
        blocks,
        isInline: isInline(inode),
        directPointers,
        pointers,
      };
    } catch (error) {
      if (!errnoOf(error)) throw error;
      return undefined;
    }
  }

  private *readNewest(first: number, buffers: Buffer[]): Thread<void> {
    for (const [index, buffer] of buffers.entries()) buffer.set(this.newest(first + index));
  }

  /** What the cache and the log still have of a freed block is nothing to a snapshot. */
  private isLive(block: number): boolean {
    const { monitor, layout, summary } = this.live.disk;
    if (!monitor.snapshots.exist || !layout.isData(block)) return true;
    const group = layout.groupOf(block);
    if (group >= summary.initialisedGroups) return false;
    return hasBit(this.newest(layout.freeMapBlock(group)), block % layout.groupSize);
  }

  private newest(block: number): Buffer {
    const { monitor, layout } = this.live.disk;
    const [slot, copy] = [monitor.slotOf(block), monitor.log.copies.get(block)];
    let place = plainBlock(block);
    if (isFrozen(block)) {
      const { catalogue } = monitor.snapshots;
      const index = catalogue.indexOf(Math.floor(block / SNAPSHOT_SPAN));
      place = catalogue.find(index, place)[0]?.place ?? place;
    } else if ((slot?.dirty || copy) && this.isLive(block)) {
      if (slot?.dirty) return slot.data;
      place = LOG_START + copy!.position;
    }
    return runAside(readBlock(this.image, place, layout.blockSize));
  }
}
