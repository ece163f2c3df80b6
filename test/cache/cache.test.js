import assert from "node:assert/strict";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Cache } from "../../dist/cache/cache.js";
import { BlockTable, PlacedSet } from "../../dist/cache/tables.js";
import { CountingDevice } from "../../dist/device/counting-device.js";
import { readBlock } from "../../dist/device/device.js";
import { runAlone, Scheduler } from "../../dist/threads/thread.js";
import { TestDevice } from "../support/devices.js";
import { MIB, noise, randomFor, test } from "../support/test.js";
import { newVolume } from "../support/volumes.js";

/** `cache` here runs each access as a thread of its own, and shows `use` the block. */
function newCache(capacity) {
  const device = new TestDevice(MIB);
  const counting = new CountingDevice(device);
  const backing = {
    read: (first, buffers) => counting.read(first, buffers),
    *write(blocks, buffers) {
      for (const [index, block] of blocks.entries()) yield* counting.write(block, [buffers[index]]);
    },
  };
  const scheduler = new Scheduler();
  const real = new Cache(backing, scheduler, 512, capacity);
  function* using(access, block, use) {
    return use(yield* real[access](block, "data"));
  }
  const cache = { flush: () => scheduler.run({ name: "flush" }, real.flush()) };
  for (const name of ["read", "update", "overwrite"]) {
    cache[name] = (block, use) => scheduler.run({ name }, using(name, block, use));
  }
  const touch = async (...blocks) => {
    for (const block of blocks) await cache.read(block, () => {});
  };
  const held = () => real.clock.slots.map((slot) => slot.block);
  return { device, cache, real, counters: counting.counters, touch, held };
}

test(
  "C1: the pintos profile caches 64 sectors of 512 bytes, " + "and nothing is kept beside them",
  async () => {
    const { fs, disk } = await newVolume("pintos", undefined, { cacheSize: undefined });
    const handle = await fs.open("file", "w+");
    await handle.write(noise(200 * 512));
    assert.deepEqual(
      disk.cache.clock.slots.map((slot) => slot.data.length),
      Array(64).fill(512),
    );
    await handle.read(Buffer.alloc(1), 0, 1, 5000);
    await fs.resetStatistics();
    await handle.read(Buffer.alloc(1), 0, 1, 5000);
    assert.equal(
      fs.statistics().cache.misses,
      2,
      "an open file keeps neither its inode nor its data",
    );
  },
);

test("C2: a write reaches the device on eviction or flush, and no sooner", async () => {
  const { device, cache, counters, touch } = newCache(4);
  for (let round = 0; round < 9; round++) await cache.overwrite(1, (data) => data.fill(round));
  assert.equal(counters.writes, 0);
  await touch(10, 20, 30, 40, 50, 60, 70, 80);
  assert.deepEqual([counters.writes, (await runAlone(readBlock(device, 1, 512)))[0]], [1, 8]);
  await cache.update(80, (data) => data.fill(1));
  await cache.flush();
  await cache.flush();
  assert.equal(counters.writes, 2);
});

test("C3: the clock gives a block that was used again one second chance", async () => {
  const { touch, held } = newCache(4);
  await touch(1, 2, 3, 4, 1, 3);
  await touch(5);
  assert.deepEqual(held(), [1, 5, 3, 4], "FIFO would have evicted 1, and MRU 3");
  await touch(6, 7);
  assert.deepEqual(held(), [7, 5, 3, 6]);
});

test("C3: a block in steady use outlives a scan", async () => {
  const { touch, counters } = newCache(8);
  for (let block = 100; block < 300; block++) await touch(1, 1, block);
  assert.equal(counters.reads, 201);
});

test("C4: every kind of operation goes through the cache", async () => {
  const { fs, disk } = await newVolume("pintos", undefined, { cacheSize: undefined });
  const work = async (name) => {
    await fs.mkdir(name);
    await fs.writeFile(`${name}/file`, noise(3000));
    await fs.rename(`${name}/file`, `${name}/moved`);
    await fs.readdir(name);
    await fs.readFile(`${name}/moved`);
    await fs.rm(name, { recursive: true });
    await fs.statfs("/");
  };
  await work("first");
  const before = { ...disk.device.counters };
  await work("second");
  assert.deepEqual(disk.device.counters, before);
});

test(
  "C5: a read in order fetches the next blocks in the background, " + "and a random one does not",
  async () => {
    const { fs, disk, volume } = await newVolume("pintos");
    await fs.writeFile("file", noise(80 * 512));
    const handle = await fs.open("file");
    const readBlocks = async (indexes) => {
      await fs.resetStatistics();
      for (const index of indexes) {
        await handle.read(Buffer.alloc(512), 0, 512, index * 512);
        await volume.run(disk.transactions.background.finish());
      }
      return fs.statistics().cache;
    };
    assert.equal((await readBlocks([40, 7, 63, 22])).readAhead, 0);
    const inOrder = await readBlocks(Array.from({ length: 80 }, (_, index) => index));
    assert.deepEqual([inOrder.readAhead, inOrder.misses], [79, 2]);
  },
);

test("a hit returns its result at once, without a sleep", async () => {
  const { real, touch } = newCache(4);
  await touch(1);
  assert.equal(real.read(1, "data").next().value.length, 512);
});

test("S2: changes to one sector are serialized", async (t) => {
  const { device, cache } = newCache(2);
  const random = randomFor(t);
  device.before = () => (random.below(2) ? nextTurn() : undefined);
  const count = (data) => data.writeUInt32LE(data.readUInt32LE(0) + 1);
  await Promise.all(
    Array.from({ length: 1000 }, (_, index) =>
      nextTurn().then(() => cache.update(index % 5, count)),
    ),
  );
  for (let block = 0; block < 5; block++)
    assert.equal(await cache.read(block, (data) => data.readUInt32LE(0)), 200);
});

test("S3: two readers of a cold block cause one read, and neither sees it early", async () => {
  const { device, cache, counters } = newCache(4);
  await runAlone(device.write(7, [Buffer.alloc(512, 9)]));
  const hold = device.hold(({ covers }) => covers(7));
  const seen = [];
  const readers = [1, 2].map(() => cache.read(7, (data) => seen.push(data[0])));
  await hold.arrived;
  await nextTurn();
  assert.deepEqual(seen, []);
  hold.release();
  await Promise.all(readers);
  assert.deepEqual([seen, counters.reads], [[9, 9], 1]);
});

test("S3: a pinned block survives pressure", async () => {
  const { device, cache } = newCache(1);
  const hold = device.hold(({ covers }) => covers(7));
  const wanted = cache.read(7, () => "got it");
  const pressure = Array.from({ length: 50 }, (_, index) =>
    cache.overwrite(100 + index, (data) => data.fill(1)),
  );
  await hold.arrived;
  hold.release();
  await Promise.all(pressure);
  assert.deepEqual([await wanted, hold.count], ["got it", 1]);
});

test(
  "S3: a block that is being evicted cannot be reached, " + "and its last change is not lost",
  async () => {
    const { device, cache } = newCache(1);
    await cache.overwrite(1, (data) => data.fill(5));
    const hold = device.hold(({ kind }) => kind === "write");
    const evicting = cache.read(2, () => {});
    await hold.arrived;
    let seen;
    const reading = cache.read(1, (data) => {
      seen = data[0];
    });
    await nextTurn();
    assert.equal(seen, undefined);
    hold.release();
    await Promise.all([evicting, reading]);
    assert.equal(seen, 5);
  },
);

test("a load that fails leaves nothing behind, and is tried again", async () => {
  const { device, cache } = newCache(1);
  device.before = () => Promise.reject(new Error("unreadable"));
  await assert.rejects(
    cache.read(3, () => {}),
    /unreadable/,
  );
  device.before = undefined;
  assert.equal(await cache.read(3, (data) => data[0]), 0);
});

test("the table of blocks and the set of slots agree with a Map", (t) => {
  const random = randomFor(t);
  const [table, set, model] = [new BlockTable(), new PlacedSet(), new Map()];
  for (let step = 0; step < 20_000; step++) {
    const block = random.below(600) * random.pick([1, 4096, 2 ** 21]);
    const known = model.get(block);
    assert.equal(table.get(block), known);
    const item = known ?? { block, nextInBucket: undefined, place: 0 };
    assert.equal(set.delete(item), known !== undefined);
    if (model.delete(block)) table.remove(item);
    else {
      model.set(block, item);
      table.add(item);
      set.add(item);
    }
  }
  assert.deepEqual(new Set(table.keys()), new Set(model.keys()));
  assert.deepEqual(new Set(set.members.map(({ block }) => block)), new Set(model.keys()));
  assert.deepEqual([table.size, set.members.length], [model.size, model.size]);
});

test("blocks that come and go, or lie a power of two apart, make no long chain", () => {
  for (const stride of [1, 256, 32768]) {
    let looks = 0;
    const itemFor = (number) => ({
      get block() {
        looks++;
        return number;
      },
    });
    const table = new BlockTable();
    for (let index = 1; index <= 20_000; index++) {
      table.add(itemFor(2 + index * stride));
      const root = itemFor(1);
      table.add(root);
      table.remove(root);
    }
    looks = 0;
    for (let index = 0; index <= 20_000; index++) table.get(index && 2 + index * stride);
    assert.ok(looks < 2 * 20_000, `${looks} looks at a stride of ${stride}`);
  }
});
