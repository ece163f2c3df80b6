/** Long reads and writes, and reads that the host answers from memory. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { splitBlocks } from "../../dist/device/device.js";
import { writevOrErrno } from "../../dist/host/linux/descriptors.js";
import { KIB, MIB, noise, randomFor, scratch, test, testEachProfile } from "../support/test.js";
import { blocksOf, closeAndCheck, newVolume, open, tamper } from "../support/volumes.js";

const CHUNK = 128 * KIB;

test("a long stream, written or read, leaves the rest of the cache alone", async () => {
  const opened = await newVolume("standard", 64 * MIB, { cacheSize: 4 * MIB });
  const { fs, disk, volume } = opened;
  const [small, large] = [noise(100 * KIB, 2), noise(24 * MIB)];
  await fs.writeFile("small", small, { flush: true });
  const readsOfSmall = async () => {
    const before = disk.device.counters.reads;
    assert.deepEqual(await fs.readFile("small"), small);
    return disk.device.counters.reads - before;
  };
  const handle = await fs.open("large", "w+");
  for (const chunk of splitBlocks(large, CHUNK)) {
    await handle.write(chunk);
    await volume.run(disk.cache.transfers.finish());
  }
  assert.equal(await readsOfSmall(), 0);
  for (const [index, chunk] of splitBlocks(large, CHUNK).entries()) {
    const { buffer } = await handle.read(Buffer.alloc(CHUNK), 0, CHUNK, index * CHUNK);
    assert.ok(buffer.equals(chunk));
  }
  assert.equal(await readsOfSmall(), 0);
  await handle.close();
  await closeAndCheck(opened);
});

test("a file that fits in the cache stays there once it has been read", async () => {
  const { fs } = await newVolume("standard", 64 * MIB, { cacheSize: 4 * MIB });
  await fs.writeFile("file", noise(3 * MIB));
  await fs.resetStatistics();
  const pass = async () => {
    for await (const _ of (await fs.open("file")).createReadStream());
    return fs.statistics().device.reads;
  };
  assert.equal(await pass(), await pass());
});

test("the standard profile reads ahead only where the device makes it wait", async () => {
  const { fs, device, disk, volume } = await newVolume("standard");
  await fs.writeFile("file", noise(16 * 4096));
  const handle = await fs.open("file");
  const blocksReadAhead = async (isInHostMemory) => {
    device.isInHostMemory = isInHostMemory;
    await fs.resetStatistics();
    for (let index = 0; index < 16; index++) {
      await handle.read(Buffer.alloc(4096), 0, 4096, index * 4096);
      await volume.run(disk.transactions.background.finish());
    }
    return fs.statistics().cache.readAhead;
  };
  assert.deepEqual([await blocksReadAhead(true), await blocksReadAhead(false)], [0, 15]);
});

test("scattered overwrites reach the log in long runs", async () => {
  const opened = await newVolume("standard", 256 * MIB, { cacheSize: 4 * MIB });
  const { fs, device } = opened;
  const expected = noise(4 * MIB);
  await fs.writeFile("file", expected, { flush: true });
  const handle = await fs.open("file", "r+");
  for (let page = 0; page < 600; page += 3) {
    noise(4096, page + 2).copy(expected, page * 4096);
    await handle.write(expected, page * 4096, 4096, page * 4096);
  }
  device.events = [];
  await handle.sync();
  const writes = device.events.filter((event) => event !== "flush");
  assert.ok(writes.length <= 4, `${writes.length} writes for 200 blocks`);
  assert.ok((await (await open(device.fork())).fs.readFile("file")).equals(expected));
  await handle.close();
  await closeAndCheck(opened);
});

testEachProfile("a read that takes no wait sees the log's newer copies", async (t, profile) => {
  const random = randomFor(t);
  const opened = await newVolume(profile);
  const { fs, volume, disk, device, blockSize } = opened;
  device.isInHostMemory = true;
  const expected = noise(300 * blockSize);
  await fs.writeFile("file", expected, { flush: true });
  const handle = await fs.open("file", "r+");
  for (let round = 0; round < 300; round++) {
    const at = random.below(expected.length);
    const size = Math.min(expected.length - at, 1 + random.below(8 * blockSize));
    if (round % 5 === 0) {
      random.bytes(size).copy(expected, at);
      await handle.write(expected, at, size, at);
      await handle.sync();
      await volume.run(disk.cache.empty());
    }
    const { buffer } = await handle.read(Buffer.alloc(size), 0, size, at);
    assert.ok(buffer.equals(expected.subarray(at, at + size)), `${size} bytes at ${at}`);
  }
  await volume.run(disk.transactions.checkpoint());
  await volume.run(disk.cache.empty());
  const { ino } = await handle.stat();
  const reading = volume.files.readInPlace(ino, 200 * blockSize, 3 * blockSize, () => {});
  assert.equal(
    volume.scheduler.runNow({ name: "read" }, reading),
    undefined,
    "even a miss should not sleep",
  );
  await handle.close();
  await closeAndCheck(opened);
});

testEachProfile("a read that takes no wait is still verified", async (_, profile) => {
  const first = await newVolume(profile);
  const { blockSize, device } = first;
  await first.fs.writeFile("file", noise(9 * blockSize));
  const { data } = await blocksOf(first, "file");
  await first.fs.close();
  await tamper(device, data[4], (block) => block.writeUInt8(block[7] ^ 1, 7), { reseal: false });
  device.isInHostMemory = true;
  const handle = await (await open(device)).fs.open("file");
  const read = (index, count) =>
    handle.read(Buffer.alloc(count * blockSize), 0, count * blockSize, index * blockSize);
  for (const [index, count] of [
    [4, 1],
    [2, 5],
    [4, 1],
  ]) {
    await assert.rejects(read(index, count), { code: "EIO" });
  }
  const { buffer } = await read(5, 4);
  assert.deepEqual(buffer, noise(9 * blockSize).subarray(5 * blockSize));
});

test("a vectored write takes pieces that adjoin, overlap, repeat or are empty", (t) => {
  const random = randomFor(t);
  const memories = [noise(64 * KIB, 1), noise(64 * KIB, 2)];
  let at = 0;
  const pieces = Array.from({ length: 1000 }, () => {
    if (random.below(3) === 0) at = random.below(32 * KIB);
    const start = at;
    at += random.pick([0, 1, 50, 512]);
    return memories[random.below(8) ? 0 : 1].subarray(start, at);
  });
  const path = join(scratch(t), "file");
  const fd = fs.openSync(path, "w");
  const count = writevOrErrno(fd, pieces);
  fs.closeSync(fd);
  assert.equal(count, Buffer.concat(pieces).length);
  assert.deepEqual(fs.readFileSync(path), Buffer.concat(pieces));
});
