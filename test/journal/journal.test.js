import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { LOG_START } from "../../dist/format/layout.js";
import { MIB, noise, test, testEachProfile } from "../support/test.js";
import {
  assertClean,
  blocksOf,
  closeAndCheck,
  formatted,
  fsck,
  newVolume,
  open,
  tamper,
} from "../support/volumes.js";

/** A crashed image whose log holds a commit for each of /0, /1 and /2. */
async function crashedAfterThreeCommits(profile, size) {
  const { fs, device } = await newVolume(profile, size);
  for (const name of ["0", "1", "2"]) await fs.writeFile(name, `file ${name}`, { flush: true });
  await fs.writeFile("never-committed", "x");
  return device.fork();
}

testEachProfile(
  "a large new file costs at most 1.05 device writes for each block",
  async (t, profile) => {
    const opened = await newVolume(profile, 128 * MIB, { cacheSize: undefined });
    const size = (profile === "pintos" ? 8 : 96) * MIB;
    const chunk = noise(128 * 1024);
    await opened.fs.writeFile("large", Array(size / chunk.length).fill(chunk));
    await closeAndCheck(opened);
    const cost = opened.fs.statistics().device.writes / (size / opened.blockSize);
    t.diagnostic(`${cost.toFixed(4)} writes for each block`);
    assert.ok(cost >= 1 && cost <= 1.05, `${cost}`);
  },
);

testEachProfile(
  "a read-only open of a crashed image shows the recovered state and writes nothing",
  async (_, profile) => {
    const device = await crashedAfterThreeCommits(profile);
    device.events = [];
    const { fs } = await open(device, { readOnly: true });
    assert.deepEqual(await fs.readdir("/"), ["0", "1", "2"]);
    assert.equal(await fs.readFile("2", "utf8"), "file 2");
    await assert.rejects(fs.writeFile("new", ""), { code: "EROFS" });
    await fs.close();
    await assertClean(device);
    assert.deepEqual(device.events, []);
  },
);

test("formatting, opening and recovering touch as many blocks at 1 TiB as at 4 GiB", async () => {
  const cost = async (size) => {
    const written = (await formatted("standard", size)).pages.size;
    const { fs } = await open(await crashedAfterThreeCommits("standard", size));
    return { written, ...fs.statistics().device };
  };
  assert.deepEqual(await cost(2 ** 40), await cost(2 ** 32));
});

testEachProfile(
  "a flipped bit anywhere in a committed log is never taken for an older state",
  async (_, profile) => {
    const crashed = await crashedAfterThreeCommits(profile);
    const { disk } = await open(crashed.fork(), { readOnly: true });
    const positions = [...disk.journal.copies.values()].map((copy) => copy.position);
    const records = [0, 5, 10];
    const flips = [
      ...positions.map((position) => [position, 70]),
      ...records.flatMap((position) => [0, 5, 13, 17, 21, 30, 34].map((byte) => [position, byte])),
    ];
    for (const [position, byte] of flips) {
      const device = crashed.fork();
      await tamper(device, LOG_START + position, (data) => data.writeUInt8(data[byte] ^ 4, byte), {
        reseal: false,
      });
      assert.equal((await fsck(device)).status, "damaged", `log block ${position}, byte ${byte}`);
      const reading = open(device.fork()).then(({ fs }) =>
        Promise.all(["0", "1", "2"].map((name) => fs.readFile(name, "utf8"))),
      );
      assert.deepEqual(
        await reading.catch((error) => error.code === "EIO" && ["file 0", "file 1", "file 2"]),
        ["file 0", "file 1", "file 2"],
      );
      assert.equal((await fsck(device, { repair: true })).status, "repaired");
    }
  },
);

test("a commit record that is wiped out is known by the commits after it", async () => {
  const device = await crashedAfterThreeCommits("pintos");
  await tamper(device, LOG_START, (data) => data.fill(0), { reseal: false });
  await assert.rejects(
    open(device),
    /commit record in block 36 is damaged; run `pintosfs fsck --repair`/,
  );
});

testEachProfile(
  "when the host fails any write or flush, the volume turns read-only with its last commit whole",
  async (_, profile) => {
    const kept = noise(40_000);
    const first = await newVolume(profile);
    await first.fs.writeFile("kept", kept);
    await first.fs.close();
    let failures = 0;
    for (let survivors = 0; failures === survivors; survivors++) {
      const { fs, device, reports, blockSize } = await open(first.device.fork());
      let left = survivors;
      device.before = ({ kind }) => {
        if (kind !== "read" && left-- <= 0)
          throw Object.assign(new Error("full"), { code: "ENOSPC" });
      };
      const work = fs.writeFile("new", noise(200 * blockSize)).then(() => fs.sync());
      if (
        await work.then(
          () => true,
          (error) => assert.match(error.code, /EIO|EROFS/),
        )
      )
        continue;
      failures++;
      assert.match(reports[0].message, /no space left on device; the volume is read-only now/);
      await assert.rejects(fs.mkdir("more"), { code: "EROFS" });
      await assert.rejects(fs.sync(), { code: "EIO" });
      assert.deepEqual(await fs.readFile("kept"), kept);
      await assert.rejects(fs.close(), { code: "EIO" });
      device.before = undefined;
      await assertClean(device);
      assert.deepEqual(await (await open(device)).fs.readFile("kept"), kept);
    }
    assert.ok(failures > 10);
  },
);

test("a freed block is not reused before its release is committed", async () => {
  const opened = await newVolume("pintos");
  await opened.fs.writeFile("old", noise(5000), { flush: true });
  const { data } = await blocksOf(opened, "old");
  await opened.fs.truncate("old");
  await opened.fs.appendFile("old", noise(5000, 2));
  assert.deepEqual(
    (await blocksOf(opened, "old")).data.filter((block) => data.includes(block)),
    [],
  );
  await opened.fs.sync();
  await opened.fs.writeFile("new", noise(5000, 3));
  assert.ok(data.includes((await blocksOf(opened, "new")).data[0]));
});

test(
  "readers go on while a commit waits for the disk, " + "and fsyncs that queue share a commit",
  async () => {
    const { fs, device } = await newVolume("pintos");
    await fs.writeFile("file", noise(100_000));
    const hold = device.hold(({ kind }) => kind === "flush");
    const syncs = Promise.all(Array.from({ length: 10 }, () => fs.sync()));
    await hold.arrived;
    assert.deepEqual(await fs.readFile("file"), noise(100_000));
    assert.deepEqual(await fs.readdir("/"), ["file"]);
    hold.release();
    await syncs;
    assert.equal(fs.statistics().journal.commits, 1);
  },
);

test(
  "C5: dirty blocks are written behind and committed on a timer, " +
    "and an idle volume writes nothing",
  async () => {
    const { fs, device } = await newVolume("pintos", undefined, { commitIntervalMs: 5 });
    await fs.writeFile("file", "written behind");
    while (fs.statistics().journal.commits === 0) await sleep(5);
    assert.equal(await (await open(device.fork())).fs.readFile("file", "utf8"), "written behind");
    device.events = [];
    await sleep(50);
    assert.deepEqual(device.events, []);
    await fs.close();
  },
);

testEachProfile("the next open frees what a crash left unlinked but open", async (_, profile) => {
  const { fs, device } = await newVolume(profile);
  for (const name of ["a", "b", "c"]) {
    await fs.writeFile(name, noise(MIB));
    await fs.open(name);
    await fs.unlink(name);
  }
  await fs.sync();
  await assertClean(device.fork());
  const again = await open(device.fork());
  assert.equal(again.disk.summary.usedBlocks, 0);
  await closeAndCheck(again);
});
