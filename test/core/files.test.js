import assert from "node:assert/strict";
import { firstKeyOf } from "../../dist/format/name-hash.js";
import { MIB, noise, test, testEachProfile } from "../support/test.js";
import { assertClean, blocksOf, closeAndCheck, newVolume, open } from "../support/volumes.js";

testEachProfile(
  "F1: a file is reached through every level of pointers, up to its largest size",
  async (_, profile) => {
    const opened = await newVolume(profile);
    const { fs, disk, blockSize } = opened;
    const { maxSize } = disk.shape;
    const handle = await fs.open("sparse", "w+");
    const places = [1, 2, 3]
      .map((depth) => disk.shape.firstIndex(depth) * blockSize - 1)
      .concat(maxSize - 2);
    for (const place of places) await handle.write("ab", place);
    for (const place of places) {
      assert.equal((await handle.read(Buffer.alloc(3), 0, 3, place - 1)).buffer.toString(), "\0ab");
    }
    assert.equal((await handle.write("cd", maxSize - 1)).bytesWritten, 1);
    await assert.rejects(handle.write("x", maxSize), { code: "EFBIG" });
    await assert.rejects(handle.truncate(maxSize + 1), { code: "EFBIG" });
    assert.ok(maxSize > (profile === "pintos" ? 2 ** 30 : 2 ** 42));

    await fs.resetStatistics();
    await handle.read(Buffer.alloc(1), 0, 1, maxSize - 1);
    assert.equal(
      fs.statistics().cache.misses,
      5,
      "the inode, three blocks of pointers, and the data",
    );
    await handle.truncate(0);
    assert.equal((await handle.stat()).blocks, 0);
    await closeAndCheck(opened);
  },
);

test("F1: a file needs no contiguous space", async () => {
  const opened = await newVolume("pintos", MIB);
  const { fs } = opened;
  let count = 0;
  while (
    await fs.writeFile(`${count}`, "").then(
      () => true,
      () => false,
    )
  )
    count++;
  for (let index = 0; index < count; index += 2) await fs.unlink(`${index}`);
  await fs.writeFile("scattered", noise(300 * 512));
  assert.deepEqual(await fs.readFile("scattered"), noise(300 * 512));
  await closeAndCheck(opened);
});

test("a 2 KB file costs one block", async () => {
  const { fs, disk } = await newVolume("standard");
  await fs.writeFile("small", noise(2048));
  assert.equal(disk.summary.usedBlocks, 1);
});

test("two files that grow in turn each keep long runs", async () => {
  const opened = await newVolume("standard", 64 * MIB);
  for (let round = 0; round < 1000; round++)
    for (const name of ["a", "b"]) await opened.fs.appendFile(name, noise(4096));
  const { data } = await blocksOf(opened, "a");
  assert.ok(data.filter((block, index) => block !== data[index - 1] + 1).length < 30);
});

testEachProfile(
  "blocks set aside read as zeros, even after a crash, and are then written once",
  async (_, profile) => {
    const { fs, volume, device, blockSize } = await newVolume(profile);
    await fs.writeFile("secret", noise(400 * blockSize), { flush: true });
    await fs.unlink("secret");
    await fs.statfs("/");
    await fs.sync();
    const handle = await fs.open("reserved", "w");
    await volume.run(volume.files.reserve((await handle.stat()).ino, 0, 400 * blockSize));
    await fs.resetStatistics();
    await handle.write(noise(400 * blockSize, 2));
    assert.deepEqual(
      await (await open(device.fork())).fs.readFile("reserved"),
      Buffer.alloc(400 * blockSize),
    );
    await fs.close();
    assert.ok(fs.statistics().device.writes < 440);
  },
);

test("a crash midway through a long truncate is finished by the next open", async () => {
  const { fs, device, volume } = await newVolume("pintos");
  await fs.writeFile("large", noise(2 * MIB), { flush: true });
  volume.orphans.trim = () => volume.sync();
  await fs.truncate("large", 1000);
  assert.ok((await fs.stat("large")).blocks > 1000);
  await assertClean(device.fork());
  const again = await open(device.fork());
  assert.equal((await again.fs.stat("large")).blocks, 2);
  await closeAndCheck(again);
});

testEachProfile(
  "a cold lookup, insert and delete in a large directory read few blocks",
  async (_, profile) => {
    const opened = await newVolume(profile, 64 * MIB);
    const { fs } = opened;
    await fs.writeFile("file", "");
    await fs.mkdir("large");
    for (let index = 0; index < 20_000; index++) await fs.link("file", `large/${index}`);
    for (const action of [
      () => fs.stat("large/777"),
      () => fs.link("file", "large/new"),
      () => fs.unlink("large/5"),
    ]) {
      await fs.resetStatistics();
      await action();
      assert.ok(fs.statistics().cache.misses <= 12, `${fs.statistics().cache.misses} blocks`);
    }
    await closeAndCheck(opened);
  },
);

testEachProfile("names with the same hash are told apart", async (_, profile) => {
  const opened = await newVolume(profile);
  const { fs, disk } = opened;
  const seen = new Map();
  let pair;
  for (let index = 0; !pair; index++) {
    const name = `${index}`.padEnd(250, "x");
    const key = firstKeyOf(disk.journal.superblock.hashKey, Buffer.from(name));
    if (seen.has(key)) pair = [seen.get(key), name];
    seen.set(key, name);
  }
  for (const name of pair) await fs.writeFile(name, name);
  await fs.unlink(pair[0]);
  assert.equal(await fs.readFile(pair[1], "utf8"), pair[1]);
  await fs.writeFile(pair[0], "again");
  assert.deepEqual(await fs.readdir("/"), pair.toSorted());
  assert.equal(await fs.readFile(pair[0], "utf8"), "again");
  await closeAndCheck(opened);
});

test("a file takes at most 65,000 links", async () => {
  const { fs, volume } = await newVolume("standard");
  await fs.writeFile("file", "");
  const { ino } = await fs.stat("file");
  await volume.run(
    volume.inodes.step(ino, 1, function* (inode) {
      inode.links = 64_999;
    }),
  );
  await fs.link("file", "the-last");
  await assert.rejects(fs.link("file", "one-more"), { code: "EMLINK" });
  await volume.run(volume.close());
});
