/** What must hold whenever a checkpoint saves blocks. */
import assert from "node:assert/strict";
import { ROOT_INODE } from "../../dist/format/layout.js";
import { MIB, noise, test } from "../support/test.js";
import { closeAndCheck, open } from "../support/volumes.js";
import { copyOf, newVolume, snapshotsOf } from "./volumes.js";

test("a sync that shares the commit of a listing checkpoints no later change", async () => {
  const opened = await newVolume("standard", 128 * MIB);
  const { fs, volume, disk, blockSize } = opened;
  const { transactions, journal } = disk;
  const snapshots = snapshotsOf(opened);
  fs.writeFileSync("/file", noise(2 * blockSize));
  const { ino } = fs.statSync("/file");
  await snapshots.create("a");
  for (let turn = 0; !journal.isWorthRewinding; turn++) {
    fs.utimesSync("/", turn, turn);
    await snapshots.list();
  }
  // They queue in this order, so the write comes between the listing's commit and the sync.
  await volume.run(transactions.gate.acquire());
  const queued = [
    transactions.look(function* () {}),
    volume.files.write(ino, 0, noise(blockSize, 2)),
    volume.sync(),
  ].map((thread) => volume.run(thread));
  transactions.gate.release();
  await Promise.all(queued);
  assert.deepEqual(await fs.snapshots.diff("a"), [{ kind: "changed", path: "/file" }]);
  await closeAndCheck(opened);
});

test("saving a block leaves a restore under way", async () => {
  const opened = await newVolume("pintos");
  const { fs, volume, disk } = opened;
  const { store } = disk;
  const snapshots = snapshotsOf(opened);
  await snapshots.create("a");
  fs.writeFileSync("/later", "");
  await snapshots.create("b");
  await volume.run(store.publish(store.catalogue, store.catalogue.snapshots[0].id));
  await volume.run(store.save([ROOT_INODE], await volume.run(store.census())));
  const crashed = await open(copyOf(opened.device));
  assert.deepEqual(crashed.fs.readdirSync("/"), []);
  assert.deepEqual(crashed.fs.readdirSync("/.snapshots/b"), ["later"]);
  await closeAndCheck(crashed);
});

test("a step can pass many groups that only snapshots use, with the log near full", async () => {
  const opened = await newVolume("pintos", 256 * MIB);
  const { fs, volume, disk } = opened;
  const snapshots = snapshotsOf(opened);
  await snapshots.create("a");
  fs.writeFileSync("/big", "");
  await volume.run(volume.files.reserve(fs.statSync("/big").ino, 0, 200 * MIB, false));
  await snapshots.create("b");
  await snapshots.restore("a");
  for (let turn = 0; disk.journal.freeLogBlocks > 90; turn++) {
    fs.utimesSync("/", turn, turn);
    await volume.run(disk.transactions.look(function* () {}));
  }
  const contents = noise(8000);
  fs.writeFileSync("/new", contents);
  await fs.sync();
  assert.ok(fs.readFileSync("/new").equals(contents));
  assert.equal(fs.statSync("/.snapshots/b/big").size, 200 * MIB);
  await closeAndCheck(opened);
});
