/** One history: a seed makes a volume, runs threads on it, and cuts its power at many moments. */
import assert from "node:assert/strict";
import { Volume } from "../../dist/core/volume.js";
import { FsError } from "../../dist/device/errors.js";
import { LOG_START, MIN_BLOCKS, ROOT_INODE } from "../../dist/format/layout.js";
import { PROFILES } from "../../dist/format/profiles.js";
import { systemEnvironment } from "../../dist/host/environment.js";
import { Scheduler } from "../../dist/threads/thread.js";
import { fsckUnder } from "../../dist/tools/fsck/fsck.js";
import { formatVolume } from "../../dist/tools/mkfs.js";
import { randomFor } from "../support/test.js";
import {
  CELLS_IN_BLOCK,
  holdAll,
  MIXES,
  makeCall,
  RESTORING,
  randomCall,
  readTree,
  SET_UP,
  SNAPSHOT_CALLS,
} from "./calls.js";
import { PlainDisk, SeededScheduler, SlowDisk } from "./machine.js";
import { apply, EMPTY, ROOT } from "./model.js";
import { bitsOf, serialOrders, UNKNOWN } from "./serial-order.js";

const CACHE_BLOCKS = 16;
const NO_EFFECT = "failed, and changed nothing";
const READS = /lookup|list|read|diff/;
/** These are durable when they return, and so is all that came before. */
const DURABLE = /^(sync|snapshot|forget|restore)$/;

function now(start) {
  const scheduler = new Scheduler();
  return scheduler.runNow({ name: "check" }, start(scheduler));
}

export class History {
  records = [];
  crashStates = 0;
  #numbers = new Map([[ROOT, ROOT_INODE]]);
  #nextId = 1;
  #stoppedAt = Number.POSITIVE_INFINITY;

  constructor(seed, hasSnapshots = false) {
    this.random = randomFor(undefined, seed);
    const { pick, bytes } = this.random;
    this.scheduler = new SeededScheduler(this.random);
    this.plan = {
      profile: seed % 16 === 0 ? "standard" : "pintos",
      logBlocks: pick([128, 256, 256, 512]),
      dataBlocks: pick([12, 24, 200]),
      mix: pick(Object.keys(MIXES)),
      failures: pick([{ read: 30 }, { write: 20 }, {}, {}, {}, {}]),
      discards: pick([true, false]),
      bypassBlocks: seed % 2 ? 1 : undefined,
    };
    this.isTight = this.plan.dataBlocks < 200;
    // Snapshots keep this much free, and take about as much again as the files do.
    if (hasSnapshots)
      this.plan.snapshotBlocks = 140 + this.plan.logBlocks / 4 + 3 * this.plan.dataBlocks + 50;
    const report = (error) => this.#hear(error);
    this.environment = systemEnvironment({
      now: () => ({ sec: this.scheduler.time, nsec: 0 }),
      random: bytes,
      report,
    });
  }

  run(cuts) {
    const { scheduler, random, plan } = this;
    const { initial, held } = scheduler.runAll({ "set-up": this.#setUp() })["set-up"];
    const { volume, disk } = this;
    disk.startRecording();
    disk.failures = plan.failures;
    const mix = plan.snapshotBlocks ? `${MIXES[plan.mix]} ${SNAPSHOT_CALLS}` : MIXES[plan.mix];
    this.#runThreads(held, mix, 2 + random.below(4));
    for (let round = plan.snapshotBlocks ? random.below(3) : 0; round > 0; round--) {
      this.#releaseAll();
      disk.failures = plan.failures;
      this.#runThreads({ directories: [ROOT], files: [] }, RESTORING, 1 + random.below(2));
      if (this.#stoppedAt < Number.POSITIVE_INFINITY) break;
      disk.failures = {};
      const { again } = scheduler.runAll({ again: holdAll(volume, this.#numbers) });
      disk.failures = plan.failures;
      this.#runThreads(again, mix, 1 + random.below(2));
    }
    this.#releaseAll();
    this.#assertNothingHeld();

    const isStopped = this.#stoppedAt < Number.POSITIVE_INFINITY;
    const { tree } = isStopped ? {} : scheduler.runAll({ tree: readTree(volume) });
    if (!isStopped) scheduler.runAll({ count: this.#assertSpaceIsCounted() });
    if (!isStopped) scheduler.runAll({ close: this.#record({ kind: "sync" }, volume.close()) });
    if (this.unexpected) throw this.unexpected;
    this.records = this.records.filter(({ result }) => result !== NO_EFFECT);
    const passed = serialOrders(initial, this.records, tree);
    assert.ok(passed.size > 0, `no serial order gives these results and the tree ${tree}`);

    const crashed = Buffer.allocUnsafe(disk.size);
    const moments = [scheduler.time, ...random.shuffled(disk.moments)];
    for (let cut = 0; cut < Math.min(cuts, 2 * moments.length); cut++) {
      const time = moments[cut % moments.length];
      this.#checkCrash(disk.cutAt(time, random, crashed), time, passed);
    }
  }

  /** For a report of a failure. */
  describe() {
    const lines = this.records.map(({ call, result, started, ended = "" }) =>
      `  ${started}-${ended} ${JSON.stringify(call)}: ${result}`.replace(/(\w)\1{199}/g, "$1…"),
    );
    return [JSON.stringify(this.plan), ...lines].join("\n");
  }

  *#setUp() {
    const { scheduler, random, plan, environment } = this;
    const profile = PROFILES[plan.profile];
    const { logBlocks, discards, bypassBlocks } = plan;
    const dataBlocks = plan.snapshotBlocks ?? plan.dataBlocks;
    const size = Math.max(MIN_BLOCKS, LOG_START + logBlocks + 1 + dataBlocks) * profile.blockSize;
    const bytes = Buffer.alloc(size);
    const rootOwner = { uid: ROOT, gid: 0 };
    yield* formatVolume(new PlainDisk(bytes), { profile, size, logBlocks, rootOwner }, environment);
    this.disk = new SlowDisk(bytes, scheduler);
    const cacheSize = CACHE_BLOCKS * profile.blockSize;
    this.options = { cacheSize, commitIntervalMs: 0, accessTimes: false, environment };
    const options = { ...this.options, discards, bypassBlocks, accessTimes: true };
    this.volume = yield* Volume.openUnder(scheduler, this.disk, options);

    const held = { directories: [ROOT], files: [] };
    const mix = plan.snapshotBlocks ? `${SET_UP} snapshot` : SET_UP;
    yield* this.#work(held, mix, 6 + random.below(16));
    let initial = EMPTY;
    for (const { call, result } of this.records.splice(0)) {
      if (result === "ok") initial = apply(initial, call).state;
    }
    // What nobody holds is freed as soon as it loses its name.
    for (const ids of Object.values(held)) {
      for (const id of ids.filter((other) => other !== ROOT && random.below(4) === 0)) {
        this.volume.inodes.release(this.#numbers.get(id));
        this.#numbers.delete(ids.splice(ids.indexOf(id), 1)[0]);
      }
    }
    yield* this.volume.sync();
    yield* this.volume.disk.cache.empty();
    return { initial, held };
  }

  #runThreads(held, mix, count) {
    const threads = Array.from({ length: count }, (_, index) => [
      `thread ${index}`,
      this.#work(structuredClone(held), mix, 1 + this.random.below(4)),
    ]);
    this.scheduler.runAll(Object.fromEntries(threads));
  }

  #releaseAll() {
    this.disk.failures = {};
    for (const [id, number] of this.#numbers) if (id !== ROOT) this.volume.inodes.release(number);
    this.#numbers = new Map([[ROOT, ROOT_INODE]]);
    this.scheduler.runAll({});
  }

  /** What snapshots are thought to take must be what a count from scratch finds. */
  *#assertSpaceIsCounted() {
    const { store, transactions, freeMap } = this.volume.disk;
    if (!store.exist) return;
    yield* transactions.checkpoint();
    const believed = freeMap.unclaimed;
    yield* store.recount();
    assert.equal(believed, freeMap.unclaimed, "the count of the snapshots' blocks has drifted");
  }

  *#work(held, mix, count) {
    const { volume, random } = this;
    for (let made = 0; made < count; made++) {
      yield* this.scheduler.pause("its turn");
      const call = randomCall(random, mix, held, volume.disk.shape, this.#nextId++);
      const result = yield* this.#record(call, makeCall(volume, this.#numbers, call));
      if (call.kind !== "create" || !this.#numbers.has(call.id) || result !== "ok") continue;
      held[call.makesDirectory ? "directories" : "files"].push(call.id);
    }
  }

  /** Makes a call, and notes when it ran and what it gave. */
  *#record(call, thread) {
    const record = { call, started: this.scheduler.tick(), result: "under way" };
    this.records.push(record);
    try {
      record.result = (yield* thread) ?? "ok";
    } catch (error) {
      // A reader has the device itself, and so meets its failures as they are.
      if (!(error instanceof FsError || (call.kind === "reader" && error.code === "EIO")))
        throw error;
      record.result = error.code;
    }
    record.ended = this.scheduler.tick();
    const { result, started, ended } = record;
    const isLate = started > this.#stoppedAt && !READS.test(call.kind) && call.kind !== "reserve";
    assert.ok(!isLate || /^E/.test(result), `${call.kind} worked after the device had failed`);
    const { read, write } = this.disk.failures;
    const isInDoubt = ended > this.#stoppedAt || (result === "EIO" && (read || write));
    const isMoot = started > this.#stoppedAt || READS.test(call.kind) || call.kind === "sync";
    const isPromise = DURABLE.test(call.kind) && result === "ok";
    if (isInDoubt && !isPromise) record.result = isMoot ? NO_EFFECT : UNKNOWN;
    else if (this.#isExcused(call, result)) record.result = NO_EFFECT;
    if (call.kind === "write") this.#splitWrite(record, Boolean(read || write));
    return record.result;
  }

  /** Whether a call may fail like this though the model, which has endless room, does not. */
  #isExcused({ kind }, result) {
    if (result === "EBUSY") return kind === "restore";
    if (result === "ESTALE")
      return kind === "reader"
        ? this.isTight || Object.keys(this.plan.failures).length > 0
        : /Snapshot|restore/.test(kind);
    return result === "ENOSPC" && this.isTight && kind !== "forget";
  }

  /** A write is atomic only within a block, and may stop short. */
  #splitWrite(record, mayFail) {
    const { call, result } = record;
    const shortBy = mayFail ? UNKNOWN : this.isTight ? NO_EFFECT : "a short write";
    const parts = [];
    for (let from = call.from, to; from < call.to; from = to) {
      to = Math.min(call.to, from - (from % CELLS_IN_BLOCK) + CELLS_IN_BLOCK);
      const own = typeof result !== "number" ? result : to <= call.from + result ? "ok" : shortBy;
      parts.push({ ...record, call: { ...call, from, to }, result: own, follows: parts.at(-1) });
    }
    this.records.splice(this.records.indexOf(record), 1, ...parts);
  }

  #hear(error) {
    const { read, write } = this.plan.failures;
    if (!(read || write) || !(error instanceof FsError)) this.unexpected ??= error;
    if (/read-only now/.test(error.message)) {
      this.#stoppedAt = Math.min(this.#stoppedAt, this.scheduler.tick());
    }
  }

  #assertNothingHeld() {
    const { inodes, disk } = this.volume;
    assert.deepEqual([...inodes.open.keys()], [], "inodes are still held or locked");
    assert.ok(disk.transactions.gate.isFree, "the log is still locked");
    assert.equal(disk.transactions.reserved, 0, "a step has not ended");
    for (const { pinCount, state, index } of disk.cache.clock.slots) {
      assert.ok(pinCount === 0 && state === "idle", `slot ${index} is still pinned or busy`);
    }
  }

  /** The volume must be sound, hold all that was synced, and be as some serial order had it. */
  #checkCrash(device, time, passed) {
    const { records, options } = this;
    const context = `after a power cut at ${time}`;
    const assertClean = () => {
      const { problems } = now((scheduler) =>
        fsckUnder(scheduler, device, { environment: systemEnvironment() }),
      );
      assert.ok(problems.length === 0, `fsck ${context}: ${JSON.stringify(problems)}`);
    };
    assertClean();
    const tree = now(function* (scheduler) {
      const volume = yield* Volume.openUnder(scheduler, device, options);
      return yield* readTree(volume);
    });
    if (this.unexpected) throw this.unexpected;
    if (++this.crashStates % 8 === 0) assertClean();
    const syncs = records.filter((r) => DURABLE.test(r.call.kind) && r.result === "ok");
    const synced = Math.max(0, ...syncs.map((sync) => (sync.ended <= time ? sync.started : 0)));
    const needed = bitsOf(
      records,
      (r) => r.ended < synced || (syncs.includes(r) && r.call.kind !== "sync" && r.ended <= time),
    );
    // A change to the snapshots is durable a moment before it shows, so a later look may miss it.
    const onlyLooks = ({ call, result }) =>
      /Snapshot/.test(call.kind) || (/forget|restore/.test(call.kind) && result === "ENOENT");
    const unborn = bitsOf(records, (record) => record.started > time && !onlyLooks(record));
    const fits = (done) => (done & needed) === needed && (done & unborn) === 0n;
    assert.ok(passed.get(tree)?.some(fits), `no serial order has the tree ${tree} ${context}`);
  }
}
