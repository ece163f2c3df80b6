/** What a writer does when it cannot tell which blocks a snapshot holds. */
import assert from "node:assert/strict";
import { test } from "../support/test.js";
import { closeAndCheck, fsck, open, tamper } from "../support/volumes.js";
import { copyOf, newVolume, snapshotsOf } from "./volumes.js";

const ADVICE = {
  code: "EIO",
  message: /a free map of .* is damaged; run `pintosfs fsck --repair`/,
};

/** The free map of the snapshot "a" is damaged while the volume is open. */
async function withDamagedMap() {
  const opened = await newVolume("pintos");
  const { fs, device, disk } = opened;
  const snapshots = snapshotsOf(opened);
  await snapshots.create("a");
  fs.writeFileSync("/later", "kept");
  await snapshots.create("b");
  const { place } = disk.store.catalogue.find(0, disk.layout.freeMapBlock(0))[0];
  await tamper(device, place, (data) => data.fill(0), { reseal: false });
  return { device, snapshots };
}

test("a snapshot's damaged free map keeps writers out until a repair", async () => {
  const { device } = await withDamagedMap();
  await assert.rejects(open(copyOf(device)), ADVICE);
  const { fs } = await open(copyOf(device), { readOnly: true });
  assert.equal(fs.readFileSync("/.snapshots/b/later", "utf8"), "kept");
  const repaired = copyOf(device);
  await fsck(repaired, { repair: true });
  const opened = await open(repaired);
  await snapshotsOf(opened).restore("a");
  assert.deepEqual(opened.fs.readdirSync("/"), []);
  await closeAndCheck(opened);
});

test("a restore or a deletion that meets a damaged free map stops the volume", async () => {
  for (const change of [(all) => all.restore("a"), (all) => all.delete("b")]) {
    const { device, snapshots } = await withDamagedMap();
    await assert.rejects(change(snapshots), ADVICE);
    const { fs } = await open(copyOf(device), { readOnly: true });
    assert.equal(fs.readFileSync("/later", "utf8"), "kept");
  }
});
