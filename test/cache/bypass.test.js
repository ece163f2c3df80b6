/** The middle of a long stream goes past the cache's slots. */
import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { blockBuffers, splitBlocks } from "../../dist/device/device.js";
import { BlockSums } from "../../dist/format/block-checksum.js";
import { KIB, MIB, noise, randomFor, test } from "../support/test.js";
import { blocksOf, closeAndCheck, newVolume, open, tamper } from "../support/volumes.js";

const CHUNK = 256 * KIB;
const newStandard = () => newVolume("standard", 64 * MIB, { cacheSize: 2 * MIB });

async function readAt(handle, position, length = CHUNK) {
  return (await handle.read(Buffer.alloc(length), 0, length, position)).buffer;
}

test("a long stream takes no slots, and each block crosses the device once", async () => {
  const opened = await newStandard();
  const { fs, volume, disk, device } = opened;
  device.isInHostMemory = true;
  const contents = noise(16 * MIB);
  const handle = await fs.open("file", "w+");
  for (const chunk of splitBlocks(contents, CHUNK)) {
    await handle.write(chunk);
    await volume.run(disk.settle());
  }
  assert.equal(fs.statistics().cache.evictions, 0);
  await fs.resetStatistics();
  for (const [index, chunk] of splitBlocks(contents, CHUNK).slice(0, -1).entries())
    assert.ok(chunk.equals(await readAt(handle, index * CHUNK)));
  const { cache, device: counts } = fs.statistics();
  assert.ok(cache.used < 10, `${cache.used} slots`);
  assert.ok(cache.misses >= 4032 && counts.reads < 4032 + 20, `${counts.reads} reads`);
  await handle.close();
  await closeAndCheck(opened);
});

test("the pintos profile gives every block a slot", async () => {
  const { fs } = await newVolume("pintos");
  await fs.writeFile("file", noise(MIB), { flush: true });
  assert.ok(fs.statistics().cache.evictions >= MIB / 512 - 64);
});

test("a run on its way is read, overwritten and synced in order", async () => {
  const opened = await newStandard();
  const { fs, device } = opened;
  const handle = await fs.open("file", "w+");
  const hold = device.hold(({ kind, count }) => kind === "write" && count >= 16);
  const [source, expected, newer] = [noise(CHUNK), noise(CHUNK), noise(4096, 2)];
  await handle.write(source, 0, CHUNK, MIB);
  source.fill(0);
  await hold.arrived;
  await handle.write(newer, 0, 4096, MIB + 4096);
  newer.copy(expected, 4096);
  const [reading, syncing] = [readAt(handle, MIB), handle.sync()];
  await new Promise(setImmediate);
  hold.release();
  assert.ok(expected.equals(await reading));
  await syncing;
  const afterCrash = await (await open(device.fork())).fs.readFile("file");
  assert.ok(expected.equals(afterCrash.subarray(MIB)));
  await handle.close();
  await closeAndCheck(opened);
});

test("a run that the device refuses can still be read, and fails the sync", async () => {
  const { fs, device } = await newStandard();
  const handle = await fs.open("file", "w+");
  await handle.sync();
  device.before = ({ kind }) => kind === "write" && assert.fail("the disk is full");
  await handle.write(noise(CHUNK), 0, CHUNK, MIB);
  await assert.rejects(handle.sync(), { code: "EIO" });
  assert.ok(noise(CHUNK).equals(await readAt(handle, MIB)));
});

test("a stream is verified, and all that lies before a damaged block can be read", async () => {
  const first = await newStandard();
  const { device } = first;
  const contents = noise(8 * MIB);
  await first.fs.writeFile("file", contents);
  const { data } = await blocksOf(first, "file");
  await first.fs.close();
  await tamper(device, data[200], (block) => block.writeUInt8(block[7] ^ 1, 7), { reseal: false });
  device.isInHostMemory = true;
  const handle = await (await open(device, { cacheSize: 2 * MIB })).fs.open("file");
  for (let at = 0; at < 3 * CHUNK; at += CHUNK)
    assert.ok(contents.subarray(at, at + CHUNK).equals(await readAt(handle, at)));
  await assert.rejects(readAt(handle, 3 * CHUNK), {
    code: "EIO",
    message: new RegExp(`block ${data[200]} fails its checksum`),
  });
});

test("one sum of a sound run is enough, and finds what a sum for each block does", (t) => {
  const random = randomFor(t);
  for (let round = 0; round < 300; round++) {
    const [size, count] = [random.pick([512, 4096]), 1 + random.below(40)];
    const first = random.below(2 ** random.below(32));
    const blocks = blockBuffers(count, size);
    blocks.whole.set(random.bytes(size * count));
    const checksums = blocks.map((block, index) => crc32(block, first + index));
    const wholeSums = [];
    const sums = new BlockSums(size, (data, start) => {
      if (data.buffer === blocks.whole.buffer) wholeSums.push(data.length);
      return crc32(data, start);
    });
    const check = (at = first) => sums.mismatches(at, blocks, checksums);
    assert.deepEqual([check(), wholeSums], [[], [size * count]]);
    assert.equal(check(first + 1).length, count, "they are in the wrong place");
    const hit = [...new Set([random.below(count), random.below(count)])].sort((a, b) => a - b);
    for (const index of hit) blocks[index][round] ^= 1;
    assert.deepEqual(check(), hit);
  }
});
