import assert from "node:assert/strict";
import { setImmediate as nextTurn } from "node:timers/promises";
import { MIB, noise, randomFor, SCALE, test, testEachProfile } from "../support/test.js";
import { blocksOf, closeAndCheck, newVolume } from "../support/volumes.js";

/** Lets requests finish in any order. */
function jitter(device, random) {
  device.before = async () => {
    for (let turns = random.below(4); turns > 0; turns--) await nextTurn();
  };
}

async function coldFile(opened, path, size) {
  await opened.fs.writeFile(path, noise(size));
  const { data } = await blocksOf(opened, path);
  await opened.fs.resetStatistics();
  return data;
}

test(
  "S1: while one file's read is held, a write to another finishes, " + "and the device sees both",
  async () => {
    const opened = await newVolume("pintos");
    const { fs, device } = opened;
    const [block] = await coldFile(opened, "slow", 512);
    const hold = device.hold(({ kind, covers }) => kind === "read" && covers(block));
    const reading = fs.readFile("slow");
    await hold.arrived;
    const holding = device.before;
    let writesBesideIt = 0;
    device.before = (request) => {
      if (request.kind === "write" && device.inFlight >= 2) writesBesideIt++;
      return holding(request);
    };
    await fs.writeFile("other", noise(100_000), { flush: true });
    assert.ok(writesBesideIt > 0);
    hold.release();
    assert.deepEqual(await reading, noise(512));
  },
);

test("S2: two reads of one file wait for the disk at the same time", async () => {
  const opened = await newVolume("pintos");
  const data = await coldFile(opened, "file", 20 * 512);
  const handle = await opened.fs.open("file");
  const hold = opened.device.hold(({ covers }) => covers(data[5]) || covers(data[15]));
  const reads = [5, 15].map((index) => handle.read(Buffer.alloc(512), 0, 512, index * 512));
  while (hold.count < 2) await nextTurn();
  hold.release();
  assert.deepEqual((await reads[1]).buffer, noise(20 * 512).subarray(15 * 512, 16 * 512));
});

test(
  "S2: extensions of one file are serialized, " + "and a reader never sees length before data",
  async (t) => {
    const opened = await newVolume("pintos");
    const { fs } = opened;
    const record = 150 * 512 + 1;
    await fs.writeFile("log", "");
    jitter(opened.device, randomFor(t));
    let isWriting = true;
    const writers = Promise.all(
      [1, 2, 3, 4, 5, 6].map((byte) => fs.appendFile("log", Buffer.alloc(record, byte))),
    );
    const reader = async () => {
      for (; isWriting; await nextTurn()) assert.ok(!(await fs.readFile("log")).includes(0));
    };
    const readers = Promise.all([reader(), reader()]);
    await writers;
    isWriting = false;
    await readers;
    const log = await fs.readFile("log");
    assert.equal(log.length, 6 * record);
    for (let at = 0; at < log.length; at += record)
      assert.deepEqual(log.subarray(at, at + record), Buffer.alloc(record, log[at]));
    await closeAndCheck(opened);
  },
);

testEachProfile("S3: 200 tasks on 64 slots never deadlock", async (t, profile) => {
  const opened = await newVolume(profile, 64 * MIB);
  const { fs, blockSize } = opened;
  const random = randomFor(t);
  jitter(opened.device, random);
  const task = async (_, index) => {
    const bytes = noise(random.below(40 * blockSize), index);
    const path = `${index % 7}/${`${index}`.padEnd(100, "x")}`;
    await fs.mkdir(`${index % 7}`, { recursive: true });
    await fs.writeFile(path, bytes, { flush: index % 20 === 0 });
    await fs.rename(path, `${index}.moved`);
    assert.deepEqual(await fs.readFile(`${index}.moved`), bytes);
    await (index % 2 ? fs.unlink(`${index}.moved`) : fs.truncate(`${index}.moved`, 100));
  };
  await Promise.all(Array.from({ length: 200 }, task));
  assert.equal((await fs.readdir("/")).length, 107);
  await closeAndCheck(opened);
});

test(
  "S3: crossing renames, links and removals never deadlock, " + "and never cut a directory loose",
  async (t) => {
    const opened = await newVolume("pintos", undefined, { cacheSize: 16 * 512 });
    const { fs } = opened;
    const random = randomFor(t);
    jitter(opened.device, random);
    const path = () =>
      Array.from({ length: 1 + random.below(3) }, () => random.pick(["a", "b", "c"])).join("/");
    const actions = [
      () => fs.mkdir(path(), { recursive: true }),
      () => fs.rename(path(), path()),
      () => fs.rename(path(), path()),
      () => fs.rename(`${path()}/file`, `${path()}/file`),
      () => fs.writeFile(`${path()}/file`, noise(2000)),
      () => fs.link(`${path()}/file`, `${path()}/link`),
      () => fs.rm(path(), { recursive: true }),
    ];
    let successes = 0;
    const task = async () => {
      for (let step = 0; step < 150 * SCALE; step++) {
        await random
          .pick(actions)()
          .then(
            () => successes++,
            (error) => assert.match(error.code, /^(ENOENT|EEXIST|ENOTEMPTY|EINVAL)$/, error.stack),
          );
      }
    };
    await Promise.all(Array.from({ length: 30 }, task));
    assert.ok(successes > 500);
    await closeAndCheck(opened);
  },
);
