/**
 * The mount's side of the control channel, whose other side is `client.ts`. Anyone who is let in
 * may ask for the status and the cache's slots, and no more. The verbs never change, so that a
 * command can talk to a mount of another release.
 */

import { NO_BLOCK } from "../../cache/clock.js";
import { grow, trim } from "../../core/space.js";
import type { Volume } from "../../core/volume.js";
import { type Device, SECTOR_SIZE, splitBlocks } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { readSuperblock } from "../../format/superblock.js";
import type { KernelCache } from "../../fuse/driver.js";
import type { MountOptions } from "../../fuse/options.js";
import type { Image } from "../../host/image/image.js";
import { Lock } from "../../threads/synch.js";
import { awaiting, type Thread } from "../../threads/thread.js";
import { type Growth, type NewSize, planGrowth } from "../../tools/resize.js";
import { Labels } from "../../tools/trace/labels.js";
import { Tracer } from "../../tools/trace/tracer.js";
import { encodeAnswer, MAX_ANSWER, type Status } from "./client.js";
import { createSnapshot } from "./snapshots.js";
import { TraceQueue } from "./trace-queue.js";

export interface SlotView {
  block: number;
  dirty: boolean;
  secondChance: boolean;
  /** With the file's path only for those who may trace. */
  label: string;
}

/** Some of the slots, from `first` on: all of a small cache, and of a large one those in action. */
export interface ClockView {
  first: number;
  hand: number;
  slots: (SlotView | null)[];
}

/** What a command holds open here. It is closed when the command says so, or has gone. */
interface Handle {
  lastUsed: number;
  pid: number;
  reader?: Device;
  /** A name is too long for one question, so it comes in parts. */
  name?: Buffer[];
  labels?: Labels;
  trace?: TraceQueue;
  close(): void;
}

const SWEEP_MS = 2000;
const ABANDONED_MS = 10 * 60 * 1000;
const MAX_LABEL = 120;

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as { code: string }).code === "EPERM";
  }
}

export class ControlServer {
  private readonly handles = new Map<number, Handle>();
  private readonly layoutLock: Lock;
  private nextHandle = 1;
  private sweeper: NodeJS.Timeout | undefined;

  constructor(
    private readonly volume: Volume,
    private readonly device: Image,
    private readonly image: string,
    private readonly options: MountOptions,
    private readonly kernel: KernelCache,
  ) {
    this.layoutLock = new Lock(volume.scheduler, "the volume's shape");
    this.applyOptions();
  }

  /** `pid` is 0 where the caller is not known. */
  *answer([verb = "", ...rest]: string[], uid: number, pid: number): Thread<Buffer> {
    const isOwner = uid === 0 || uid === process.getuid!();
    if (!isOwner && verb !== "status" && verb !== "face") throw new FsError("EPERM");
    try {
      return encodeAnswer(
        yield* this.dispatch(verb, isOwner || verb === "status" ? rest : rest.slice(0, 1), pid),
      );
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      return encodeAnswer(error);
    }
  }

  private *dispatch(verb: string, rest: string[], pid: number): Thread<unknown> {
    const { volume, image, options } = this;
    const [first = 0, second = 0, third = 0] = rest.map(Number);
    if (verb === "reset") yield* volume.disk.resetStatistics();
    switch (verb) {
      case "reset":
      case "status":
        return {
          pid: process.pid,
          image,
          failure: volume.disk.transactions.failure?.message,
          store: this.device.store,
          size: volume.disk.layout.blockCount * volume.disk.layout.blockSize,
          layers: this.device.lock.handles,
          options,
          statistics: volume.disk.monitor.statistics(),
        } satisfies Status;
      case "face":
        return this.clockView(first, second ? this.handle(second).labels : undefined);
      case "trim":
        return { bytes: yield* this.withLayoutLock(trim(volume.disk)) };
      case "resize":
        return yield* this.withLayoutLock(this.resize({ bytes: first, isMore: second === 1 }));
      case "remount":
        return yield* this.withLayoutLock(this.remount(JSON.parse(rest.join("."))));
      // This verb is older than snapshots, and opens a reader.
      case "snapshot": {
        yield* this.kernel.writes.drain();
        if (volume.disk.transactions.writable) yield* volume.sync();
        const reader = yield* volume.disk.openReader();
        const close = () => void volume.run(reader.close());
        return { id: this.openHandle({ reader, close }, pid), size: reader.size };
      }
      case "read": {
        const bytes = Buffer.alloc(Math.min(third * SECTOR_SIZE, MAX_ANSWER + 1 - SECTOR_SIZE));
        yield* this.handle(first).reader!.read(second, splitBlocks(bytes, SECTOR_SIZE));
        return bytes;
      }
      case "drain":
        yield* this.kernel.writes.drain();
        return { bytes: this.kernel.writes.bytesDone };
      case "name": {
        const id = first || this.openHandle({ name: [], close() {} }, pid);
        this.handle(id).name?.push(Buffer.from(rest[1] ?? "", "hex"));
        return { id };
      }
      case "create":
        return yield* this.withLayoutLock(
          createSnapshot(volume, this.takeName(first), this.kernel),
        );
      case "delete":
        return yield* this.withLayoutLock(this.deleteSnapshot(this.takeName(first)));
      case "labels": {
        const labels = new Labels(volume);
        const id = this.openHandle({ labels, close: () => labels.stop() }, pid);
        yield* awaiting(labels.learnNames());
        return { id };
      }
      case "trace": {
        const trace = new TraceQueue();
        const tracer = new Tracer(volume, (operation) => trace.add(operation));
        const before = {
          ...this.slots(0, first),
          hand: volume.disk.monitor.clock.hand,
          logHead: volume.disk.monitor.log.head,
        };
        const id = this.openHandle(
          { trace, labels: tracer.labels, close: () => tracer.stop() },
          pid,
        );
        yield* awaiting(tracer.start());
        const slots = before.slots.map(
          (slot) => slot && { ...slot, label: tracer.labels.of(slot) },
        );
        trace.add({ name: "start", steps: [], ...before, slots });
        return { id };
      }
      case "events":
        return this.handle(first).trace!.take();
      case "settle":
        yield* volume.disk.settle();
        return yield* volume.sync();
      case "stop":
        return this.handle(first).close();
      case "return":
        return this.closeHandle(first);
      default:
        throw new FsError("ENOTSUP", "the mount is of an older release; mount it again");
    }
  }

  /** Each of these decides by the volume's shape, and so must not see another's half done. */
  private *withLayoutLock<T>(change: Thread<T>): Thread<T> {
    yield* this.layoutLock.acquire();
    try {
      return yield* change;
    } finally {
      this.layoutLock.release();
    }
  }

  private takeName(id: number): Buffer {
    const { name = [] } = this.handle(id);
    this.closeHandle(id);
    return Buffer.concat(name);
  }

  private *deleteSnapshot(name: Buffer): Thread<void> {
    const snapshot = this.volume.snapshots.named(name);
    yield* this.volume.snapshots.delete(name);
    yield* this.kernel.forget(snapshot);
  }

  private *resize(size: NewSize): Thread<Growth> {
    const { disk } = this.volume;
    const { before, after } = planGrowth(this.image, disk.superblock, size);
    if (after > before) {
      if (!disk.transactions.writable)
        throw new FsError("EROFS", "the mount is read-only; remount it with -o rw");
      yield* this.device.extend(before, after);
      yield* grow(disk, after / disk.layout.blockSize);
    }
    return { before, after };
  }

  private *remount(changes: Partial<MountOptions>): Thread<void> {
    const { volume, options } = this;
    const { readOnly } = changes;
    if (readOnly === true && !options.readOnly) yield* volume.stopWriting();
    if (readOnly === false && options.readOnly) {
      yield* this.device.makeWritable();
      const { logSalt } = yield* readSuperblock(this.device);
      if (!logSalt.equals(volume.disk.superblock.logSalt))
        throw new FsError("ESTALE", `${this.image} has been written to meanwhile; mount it again`);
      yield* volume.startWriting();
    }
    Object.assign(options, changes);
    this.applyOptions();
  }

  private applyOptions(): void {
    const { accessTimes, directoryAccessTimes } = this.options;
    this.volume.files.accessTimes = {
      file: accessTimes,
      directory: directoryAccessTimes ? accessTimes : "never",
    };
  }

  private slots(first: number, count: number) {
    const { clock } = this.volume.disk.monitor;
    const { capacity } = clock;
    const slots = Array.from({ length: Math.min(count, capacity - first) }, (_, index) => {
      const slot = clock.slots[first + index];
      if (!slot || slot.block === NO_BLOCK) return null;
      const { block, dirty, secondChance, role, owner } = slot;
      return { block, dirty, secondChance, role, owner };
    });
    return { first, slots };
  }

  private clockView(wanted: number, labels: Labels | undefined): ClockView {
    const { clock } = this.volume.disk.monitor;
    const { capacity } = clock;
    const count = Math.max(1, Math.min(wanted, 256));
    // The hand stands still until every slot is taken.
    const busiest =
      clock.slots.length < capacity ? Math.max(0, clock.slots.length - 1) : clock.hand;
    const { first, slots } = this.slots(busiest - (busiest % count), count);
    const labelOf = (slot: NonNullable<(typeof slots)[number]>) =>
      (labels?.of(slot) ?? slot.role).slice(0, MAX_LABEL);
    return {
      first,
      hand: clock.hand,
      slots: slots.map((slot) => slot && { ...slot, label: labelOf(slot) }),
    };
  }

  private openHandle(handle: Omit<Handle, "pid" | "lastUsed">, pid: number): number {
    this.handles.set(this.nextHandle, { ...handle, pid, lastUsed: performance.now() });
    this.sweeper ??= setInterval(() => {
      for (const [id, { pid: owner, lastUsed }] of this.handles) {
        if (owner ? !isRunning(owner) : performance.now() - lastUsed > ABANDONED_MS)
          this.closeHandle(id);
      }
    }, SWEEP_MS).unref();
    return this.nextHandle++;
  }

  private handle(id: number): Handle {
    const handle = this.handles.get(id);
    if (!handle)
      throw new FsError("ESTALE", "the mount has given up on this command; run it again");
    handle.lastUsed = performance.now();
    return handle;
  }

  private closeHandle(id: number): void {
    this.handles.get(id)?.close();
    this.handles.delete(id);
    if (this.handles.size > 0) return;
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }
}
