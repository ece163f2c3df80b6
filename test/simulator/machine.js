/** The machine that a history runs on: a seed chooses who runs next, and what the disk does. */
import assert from "node:assert/strict";
import { SECTOR_SIZE } from "../../dist/device/device.js";
import { Io, Scheduler } from "../../dist/threads/thread.js";

const MAX_TURNS = 1_000_000;

export class SeededScheduler extends Scheduler {
  /** Goes up with everything that happens, and so orders all events. */
  time = 0;
  /** What can happen next: a thread can go on, or a transfer can end. */
  possible = [];
  #alive = new Set();

  constructor(random) {
    super();
    this.random = random;
    this.watchers.push((event, task) => this.#alive[event === "started" ? "add" : "delete"](task));
  }

  tick() {
    return ++this.time;
  }

  wake(task) {
    this.possible.push(() => this.resume(task));
  }

  /** Sleeps until the seed picks this thread again. */
  pause(name) {
    return new Io(name, (finish) => this.possible.push(() => finish())).wait();
  }

  /** Runs named threads, and all that they start, to their ends. */
  runAll(threads) {
    const results = {};
    const failures = [];
    for (const [name, thread] of Object.entries(threads)) {
      const done = (result) => Object.assign(results, { [name]: result });
      this.spawn({ name }, thread, done, (error) => failures.push(error));
    }
    for (let turns = 0; this.possible.length > 0 && failures.length === 0; turns++) {
      assert.ok(turns < MAX_TURNS, "the threads keep running, and never end");
      this.possible.splice(this.random.below(this.possible.length), 1)[0]();
    }
    if (failures.length > 0) throw failures[0];
    const waits = [...this.#alive].map(
      ({ operation, waitingFor }) => `  ${operation.name} waits for ${waitingFor.describe()}`,
    );
    assert.ok(waits.length === 0, `every thread sleeps:\n${waits.join("\n")}`);
    return results;
  }
}

/** A device that answers at once. */
export class PlainDisk {
  name = "the simulated disk";

  constructor(bytes) {
    this.bytes = bytes;
    this.size = bytes.length;
  }

  *read(block, buffers) {
    for (const [index, buffer] of buffers.entries()) {
      this.bytes.copy(buffer, 0, (block + index) * buffer.length);
    }
  }

  *write(block, buffers) {
    for (const [index, buffer] of buffers.entries()) {
      this.bytes.set(buffer, (block + index) * buffer.length);
    }
  }

  *flush() {}

  *discard(position, length) {
    return Boolean(this.bytes.fill(0, position, position + length));
  }

  *close() {}
}

/** Its transfers end in any order, may fail, and are remembered for the power cuts. */
export class SlowDisk extends PlainDisk {
  /** Of a thousand calls, how many fail. */
  failures = { read: 0, write: 0 };
  #writes = [];
  #flushes = [];

  constructor(bytes, scheduler) {
    super(bytes);
    this.scheduler = scheduler;
    this.startRecording();
  }

  /** All that was written so far counts as durable. */
  startRecording() {
    this.before = Buffer.from(this.bytes);
    this.#writes = [];
    this.#flushes = [];
  }

  *read(block, buffers) {
    yield* this.#take("read", "a read");
    yield* super.read(block, buffers);
  }

  *write(block, buffers) {
    const data = Buffer.concat(buffers);
    yield* this.#change(block * buffers[0].length, data);
    assert.ok(data.equals(Buffer.concat(buffers)), `block ${block} changed while it was written`);
  }

  /** What a discard leaves is anybody's guess, so a block that is still needed will be missed. */
  *discard(position, length) {
    yield* this.#change(position, Buffer.alloc(length, 0xd1), "discard");
    return true;
  }

  *flush() {
    const started = this.scheduler.tick();
    yield* this.#take("write", "a flush");
    this.#flushes.push({ started, ended: this.scheduler.tick() });
  }

  /** The moments at which the disk has just been given something, or has just promised. */
  get moments() {
    return [...this.#writes.map((w) => w.started), ...this.#flushes.map((f) => f.ended + 4)];
  }

  /** What a power cut leaves: all that was flushed, and any sectors of the rest, in any order. */
  cutAt(time, random, into) {
    const flushed = Math.max(0, ...this.#flushes.map((f) => (f.ended <= time ? f.started : 0)));
    const begun = this.#writes.filter(({ started }) => started <= time);
    into.set(this.before);
    for (const { position, data, ended } of begun) if (ended < flushed) into.set(data, position);
    const lossRate = random.pick([0, 10, 50, 90]);
    for (const { position, data } of random.shuffled(begun.filter((w) => !(w.ended < flushed)))) {
      if (random.below(100) >= lossRate) into.set(data, position);
      else if (random.below(2)) {
        for (let at = 0; at < data.length; at += SECTOR_SIZE) {
          if (random.below(2)) data.copy(into, position + at, at, at + SECTOR_SIZE);
        }
      }
    }
    return new PlainDisk(into);
  }

  *#change(position, data, kind = "write") {
    const write = { position, data, started: this.scheduler.tick() };
    this.#writes.push(write);
    yield* this.#take(kind, `a ${kind}`);
    this.bytes.set(data, position);
    write.ended = this.scheduler.tick();
  }

  *#take(kind, name) {
    const { scheduler } = this;
    yield* scheduler.pause(name);
    if (scheduler.random.below(1000) < this.failures[kind]) {
      throw Object.assign(new Error("a simulated failure"), { code: "EIO" });
    }
  }
}
