/** A volume in memory keeps its blocks once, in its cache, until something needs its device. */
import assert from "node:assert/strict";
import { openMemory as openInBrowser } from "../../dist/browser.js";
import { openMemory } from "../../dist/index.js";
import { deviceOver } from "../support/buffer-device.js";
import { MIB, noise, randomFor, test } from "../support/test.js";
import { assertClean, closeAndCheck, newVolume, open } from "../support/volumes.js";

/** Makes random changes, and keeps in `files` what the volume should hold. */
async function churn(random, { promises: fs, sync }, files, count) {
  for (let step = 0; step < count; step++) {
    const path = `/file ${random.below(300)}`;
    const bytes = random.bytes(random.pick([0, 100, 3000, 9000, 200_000]));
    const old = files.get(path);
    const action = old ? random.pick(["write", "append", "unlink", "sync"]) : "write";
    if (action === "sync") await sync();
    else if (action === "unlink") await fs.unlink(path).then(() => files.delete(path));
    else {
      await fs[`${action}File`](path, bytes);
      files.set(path, action === "write" ? bytes : Buffer.concat([old, bytes]));
    }
  }
}

async function assertHolds({ promises: fs }, files, top = "") {
  assert.equal((await fs.readdir(`${top}/`)).length, files.size);
  for (const [path, bytes] of files) assert.ok(bytes.equals(await fs.readFile(top + path)), path);
}

test("more than the cache's size is written, synced and read with no device", async () => {
  const fs = await openMemory();
  const { device } = fs.statistics();
  const contents = noise(MIB);
  for (let index = 0; index < 100; index++) await fs.writeFile(`/${index}`, contents);
  await fs.sync();
  for (let index = 0; index < 100; index++)
    assert.ok(contents.equals(fs.readFileSync(`/${index}`)));
  const after = fs.statistics();
  assert.deepEqual([after.device.writes, after.journal.commits], [device.writes, 0]);
  assert.ok(after.device.reads < device.reads + 4 && after.cache.used <= after.cache.capacity);

  await fs.resetStatistics();
  assert.ok(contents.equals(fs.readFileSync("/7")));
  const { cache, device: counts } = fs.statistics();
  assert.deepEqual([cache.capacity, counts.reads > 256], [16384, true]);
  await fs.close();
});

test("the pintos profile keeps the course's cache in memory too", async () => {
  const fs = await openMemory({ profile: "pintos" });
  await fs.writeFile("/file", noise(MIB));
  const { cache, device } = fs.statistics();
  assert.deepEqual([cache.capacity, device.writes > 1900], [64, true]);
  await fs.close();
});

test("a full volume says so, and has its space again once files are deleted", async () => {
  const fs = await openMemory({ size: "8M" });
  const { bavail } = await fs.statfs("/");
  for (let round = 0; round < 3; round++) {
    await fs.writeFile("/file", noise(bavail * 4096), { flush: round === 1 });
    await assert.rejects(fs.writeFile("/more", noise(MIB)), { code: "ENOSPC" });
    await Promise.all([fs.unlink("/file"), fs.unlink("/more")]);
  }
  assert.equal((await fs.statfs("/")).bavail, bavail);
  await fs.close();
});

test("an export passes fsck and has every file, and so has one of its import", async (t) => {
  const [random, files] = [randomFor(t), new Map()];
  let volume = await openInBrowser({ size: "64M" });
  for (let round = 0; round < 4; round++) {
    await churn(random, volume, files, 400);
    const image = Buffer.from(await (await volume.exportImage()).arrayBuffer());
    await assertClean(deviceOver(image));
    const copy = await openInBrowser({ image });
    await assertHolds(copy, files);
    if (round % 2) volume = copy;
  }
});

test("a snapshot keeps what only a cache that had grown held", async (t) => {
  const [random, files] = [randomFor(t), new Map()];
  const opened = await newVolume("standard", 64 * MIB, { isInMemory: true });
  const { fs, device } = opened;
  await churn(random, fs, files, 400);
  assert.ok(fs.statistics().cache.used > 1000);
  const before = new Map(files);
  await Promise.all([fs.snapshots.create("s"), fs.readFile([...files.keys()][0])]);
  await churn(random, fs, files, 200);
  assert.equal(fs.statistics().cache.capacity, 64);
  await closeAndCheck(opened);

  const again = await open(device, { isInMemory: true });
  await churn(random, again.fs, files, 200);
  await assertHolds(again.fs, before, "/.snapshots/s");
  await assertHolds(again.fs, files);
  await closeAndCheck(again);
});

test("a trace shows a volume in memory as it would an image", async () => {
  const fs = await openMemory();
  await fs.writeFile("/earlier", "a");
  const operations = [];
  const trace = await fs.trace((operation) => operations.push(operation));
  await fs.writeFile("/file", "a");
  await fs.sync();
  await trace.stop();
  assert.match(JSON.stringify(operations.at(-1)), /commit record/);
  await fs.close();
});

test("stat and readFile answer at once as they do through a thread", async (t) => {
  const random = randomFor(t);
  const [quick, slow] = [await openMemory(), await openMemory()];
  await slow.resetStatistics();
  const outcomeOf = async (fs, name, ...args) => {
    try {
      const result = await fs[name](...args);
      return result?.mode ? [result.mode, result.size] : result;
    } catch (error) {
      return error.message;
    }
  };
  const paths = ["", "a", "b", "d", "d/a", "d/b", "b/a", "d/.", "d/..", "a/", "x".repeat(300)];
  const somePath = () => random.pick(["", "/"]) + random.pick(paths);
  const changes = () => [
    ["writeFile", noise(random.pick([0, 10, 3712, 3713]))],
    ["truncate", random.pick([0, 5, 9000])],
    ["rename", somePath()],
    ["symlink", somePath()],
    ["mkdir"],
    ["unlink"],
    ["rmdir"],
  ];
  const reads = [[], ["utf8"], [{ flag: "r+" }], [{ flag: "w" }]].map((rest) => [
    "readFile",
    ...rest,
  ]);
  const questions = [["stat"], ["lstat"], ["stat", { bigint: true }], ...reads];
  for (let step = 0; step < 20_000; step++) {
    const [name, ...rest] = random.pick(random.below(4) ? questions : changes());
    const call = [name + random.pick(["", "Sync"]), somePath(), ...rest];
    const [one, other] = [await outcomeOf(quick, ...call), await outcomeOf(slow, ...call)];
    assert.deepEqual(one, other, `${step}: ${call}`);
  }

  await quick.writeFile("/file", "text");
  await quick.utimes("/file", 1000, 2000);
  assert.equal(await quick.readFile("/file", "utf8"), "text");
  assert.ok((await quick.stat("/file")).atimeMs > 2e6, "a read moves the access time");
  await quick.close();
  assert.throws(() => quick.statSync("/file"), { code: "EBADF" });
});
