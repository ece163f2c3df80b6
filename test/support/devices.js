/** A device in memory that can be copied, can hold or fail requests, and can lose power. */
import { SECTOR_SIZE } from "../../dist/device/device.js";
import { MemoryDevice } from "../../dist/device/memory-device.js";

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

  readNow(block, buffers) {
    if (this.isInHostMemory) void super.read(block, buffers);
    return this.isInHostMemory;
  }

  write(block, buffers) {
    return this.#request("write", block, buffers.length, () => {
      this.events?.push({ position: block * buffers[0].length, data: Buffer.concat(buffers) });
      return super.write(block, buffers);
    });
  }

  flush() {
    return this.#request("flush", 0, 0, () => void this.events?.push("flush"));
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
  async replay({ position, data }, keep = () => true) {
    for (let at = 0; at < data.length; at += SECTOR_SIZE) {
      if (keep())
        await this.write((position + at) / SECTOR_SIZE, [data.subarray(at, at + SECTOR_SIZE)]);
    }
  }

  async #request(kind, block, count, carryOut) {
    this.inFlight++;
    try {
      if (this.before)
        await this.before({
          kind,
          block,
          count,
          covers: (other) => other >= block && other < block + count,
        });
      await carryOut();
    } finally {
      this.inFlight--;
    }
  }
}

/**
 * For each moment of a recording, what a power cut could leave: all that was flushed, and of the
 * later writes some dropped, some torn, in any order.
 */
export async function* powerCuts(before, events, random, cutsAt) {
  const durable = before.fork();
  let unflushed = [];
  for (const [moment, event] of events.entries()) {
    if (event !== "flush") unflushed.push(event);
    else {
      for (const write of unflushed) await durable.replay(write);
      unflushed = [];
    }
    for (let cut = cutsAt(moment); cut > 0; cut--) {
      const device = durable.fork();
      const lossRate = random.pick([0, 10, 50, 90]);
      for (const write of random.shuffled(unflushed)) {
        if (random.below(100) >= lossRate) await device.replay(write);
        else if (random.below(2)) await device.replay(write, () => random.below(2));
      }
      yield { device, moment };
    }
  }
}
