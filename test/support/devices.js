/** A device in memory that can be copied, can hold or fail requests, and can lose power. */
import { SECTOR_SIZE } from "../../dist/device/device.js";
import { MemoryDevice } from "../../dist/device/memory-device.js";
import { awaiting } from "../../dist/threads/thread.js";

export class TestDevice extends MemoryDevice {
  /** When set to a list, it gathers every write and flush. */
  events;
  /** Runs before each request, and may delay it or throw. */
  before;
  /** Whether reads are answered at once, as a host answers those that it has cached. */
  isInHostMemory = false;
  inFlight = 0;

  fork() {
    const copy = new TestDevice(this.size);
    for (const [page, data] of this.pages) copy.pages.set(page, Buffer.from(data));
    return copy;
  }

  read(block, buffers) {
    return this.#request("read", block, buffers.length, () => super.read(block, buffers));
  }

  write(block, buffers) {
    return this.#request("write", block, buffers.length, () => {
      this.events?.push({ position: block * buffers[0].length, data: Buffer.concat(buffers) });
      return super.write(block, buffers);
    });
  }

  flush() {
    return this.#request("flush", 0, 0, () => {
      this.events?.push("flush");
      return super.flush();
    });
  }

  /** Holds the requests that `matches` picks until `release`. `arrived` resolves at the first. */
  hold(matches) {
    const hold = { count: 0 };
    const released = new Promise((resolve) => {
      hold.release = resolve;
    });
    hold.arrived = new Promise((resolve) => {
      this.before = (request) => {
        if (!matches(request)) return undefined;
        hold.count++;
        resolve();
        return released;
      };
    });
    return hold;
  }

  /** Writes the sectors of a recorded write that `keep` picks. */
  replay({ position, data }, keep = () => true) {
    for (let at = 0; at < data.length; at += SECTOR_SIZE) {
      if (keep())
        super.write((position + at) / SECTOR_SIZE, [data.subarray(at, at + SECTOR_SIZE)]).next();
    }
  }

  *#request(kind, block, count, carryOut) {
    const covers = (other) => other >= block && other < block + count;
    const admit = async () => this.before?.({ kind, block, count, covers });
    this.inFlight++;
    try {
      if (kind !== "read" || !this.isInHostMemory) yield* awaiting(admit());
      yield* carryOut();
    } finally {
      this.inFlight--;
    }
  }
}

/**
 * For each moment of a recording, what a power cut could leave: all that was flushed, and of the
 * later writes some dropped, some torn, in any order.
 */
export function* powerCuts(before, events, random, cutsAt) {
  const durable = before.fork();
  let unflushed = [];
  for (const [moment, event] of events.entries()) {
    if (event !== "flush") unflushed.push(event);
    else {
      for (const write of unflushed) durable.replay(write);
      unflushed = [];
    }
    for (let cut = cutsAt(moment); cut > 0; cut--) {
      const device = durable.fork();
      const lossRate = random.pick([0, 10, 50, 90]);
      for (const write of random.shuffled(unflushed)) {
        if (random.below(100) >= lossRate) device.replay(write);
        else if (random.below(2)) device.replay(write, () => random.below(2));
      }
      yield { device, moment };
    }
  }
}
