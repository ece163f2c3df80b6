/** What snapshots cost, in blocks that reach the device. */
import assert from "node:assert/strict";
import { diff } from "../../dist/core/snapshots/diff.js";
import { MIB, noise, test, testEachProfile } from "../support/test.js";
import { closeAndCheck, open } from "../support/volumes.js";
import { contentsOf, newVolume, snapshotsOf } from "./volumes.js";

/** The reads and writes of some work, from an empty cache to the end of a checkpoint. */
async function counted({ volume, disk }, work) {
  await volume.run(disk.resetStatistics());
  await work();
  await volume.run(disk.transactions.checkpoint());
  return disk.monitor.statistics().device;
}

async function populated(files) {
  const opened = await newVolume("standard", 128 * MIB, { accessTimes: false });
  for (let index = 0; index < files; index++) {
    opened.fs.mkdirSync(`/d${index % 10}`, { recursive: true });
    opened.fs.writeFileSync(`/d${index % 10}/f${index}`, noise(5000, index));
  }
  opened.fs.writeFileSync("/big", noise(32 * MIB));
  return opened;
}

function patch({ fs }, path, data, position) {
  const fd = fs.openSync(path, "r+");
  fs.writeSync(fd, data, 0, data.length, position);
  fs.closeSync(fd);
}

test("create, diff, restore and delete cost by what changed, not by the volume", async (t) => {
  const opened = await populated(3000);
  const { volume, fs } = opened;
  const snapshots = snapshotsOf(opened);
  const change = () => {
    for (let index = 0; index < 9; index++) fs.appendFileSync(`/d${index}/f${index}`, "more");
    patch(opened, "/big", Buffer.from("x"), 31 * MIB);
  };
  const costs = { create: await counted(opened, () => snapshots.create("a")) };
  change();
  costs.diff = await counted(opened, async () => {
    assert.equal((await volume.run(diff(volume, Buffer.from("a")))).length, 10);
  });
  costs.restore = await counted(opened, () => snapshots.restore("a"));
  change();
  costs.delete = await counted(opened, () => snapshots.delete("a"));
  t.diagnostic(JSON.stringify(costs));
  for (const [name, { reads, writes }] of Object.entries(costs))
    assert.ok(reads < 150 && writes < 60, `${name} read ${reads} blocks and wrote ${writes}`);
  await closeAndCheck(opened);
});

test("a block is copied once, however many snapshots have it, and never to delete it", async () => {
  const opened = await populated(0);
  const snapshots = snapshotsOf(opened);
  const overwrite = () => counted(opened, () => patch(opened, "/big", noise(4 * MIB, 2), 0));
  const read = () => counted(opened, () => opened.fs.readFileSync("/big"));
  const [plain, plainRead] = [await overwrite(), await read()];
  for (let index = 0; index < 100; index++) await snapshots.create(`${index}`);
  const [first, second] = [await overwrite(), await overwrite()];
  const copies = first.writes - plain.writes;
  assert.ok(copies >= 1024 && copies < 1024 + 32, `${copies} more writes`);
  assert.equal(second.writes, plain.writes);
  assert.equal((await read()).reads, plainRead.reads);
  assert.ok((await counted(opened, () => opened.fs.unlinkSync("/big"))).writes < 40);
  await closeAndCheck(opened);
});

testEachProfile("a volume holds 1,024 snapshots, and says so at the next", async (_, profile) => {
  const opened = await newVolume(profile, profile === "pintos" ? 8 * MIB : 64 * MIB);
  const snapshots = snapshotsOf(opened);
  for (let index = 0; index < 1024; index++) {
    opened.fs.writeFileSync("/counter", `${index}`);
    await snapshots.create(`${index}`);
  }
  await assert.rejects(snapshots.create("more"), { code: "EMLINK", message: /1024/ });
  await snapshots.delete("500");
  await opened.fs.close();
  const again = await open(opened.device);
  const names = again.fs.readdirSync("/.snapshots");
  assert.equal(names.length, 1023);
  for (const name of names)
    assert.equal(again.fs.readFileSync(`/.snapshots/${name}/counter`, "utf8"), name);
  await snapshotsOf(again).restore("0");
  assert.deepEqual(contentsOf(again.fs), contentsOf(again.fs, "/.snapshots/0"));
  await closeAndCheck(again);
});
