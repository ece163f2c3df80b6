/** The three cache tests of the course. They use the public API and its counters, nothing else. */
import assert from "node:assert/strict";
import { openMemory } from "../../dist/index.js";
import { KIB, noise, test } from "../support/test.js";

async function start() {
  const fs = await openMemory({ profile: "pintos" });
  const process = fs.startProcess();
  await process.create("file");
  await fs.resetStatistics();
  return { fs, process, fd: await process.open("file") };
}

test("T1: a second pass over a file has the higher hit rate", async (t) => {
  const { fs, process, fd } = await start();
  await process.write(fd, noise(16 * KIB));
  process.close(fd);
  await fs.resetStatistics();
  const pass = async () => {
    const before = fs.statistics();
    const again = await process.open("file");
    while ((await process.read(again, Buffer.alloc(512))) > 0);
    process.close(again);
    const { cache, device } = fs.statistics();
    const [hits, misses] = [cache.hits - before.cache.hits, cache.misses - before.cache.misses];
    t.diagnostic(
      `${hits} hits, ${misses} misses, ${device.reads - before.device.reads} device reads`,
    );
    return { rate: hits / (hits + misses), reads: device.reads - before.device.reads };
  };
  const [first, second] = [await pass(), await pass()];
  assert.ok(second.rate > first.rate, "the second pass should have the higher hit rate");
  assert.equal(second.reads, 0, "the second pass should not read the device");
});

test("T2: 64 KiB written one byte at a time reaches the device as about 128 sectors", async (t) => {
  const { fs, process, fd } = await start();
  const bytes = noise(64 * KIB);
  for (let at = 0; at < bytes.length; at++) await process.write(fd, bytes.subarray(at), 1);
  process.seek(fd, 0);
  const back = Buffer.alloc(bytes.length);
  for (let at = 0; at < bytes.length; at++) await process.read(fd, back.subarray(at), 1);
  await fs.sync();
  const { writes } = fs.statistics().device;
  t.diagnostic(`${writes} device writes`);
  assert.ok(back.equals(bytes), "the bytes should read back");
  assert.ok(writes >= 128 && writes <= 160, "there should be 128 to 160 device writes");
});

test("T3: 200 whole sectors are written without being read first", async (t) => {
  const { fs, process, fd } = await start();
  const writeAll = async (what) => {
    process.seek(fd, 0);
    for (let sector = 0; sector < 200; sector++) await process.write(fd, noise(512, sector + 1));
    await fs.sync();
    const { reads, writes } = fs.statistics().device;
    t.diagnostic(`${what}: ${writes} device writes, ${reads} device reads`);
    assert.ok(reads <= 16, "there should be at most 16 device reads");
    assert.ok(writes >= 200 && writes <= 240, "there should be 200 to 240 device writes");
    await fs.resetStatistics();
  };
  await writeAll("new sectors");
  await writeAll("the same sectors again");
});
