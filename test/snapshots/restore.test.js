import assert from "node:assert/strict";
import { noise, test } from "../support/test.js";
import { closeAndCheck, newVolume } from "../support/volumes.js";
import { snapshotsOf } from "./volumes.js";

test("a deleted file that is closed during a restore is not freed after it", async () => {
  const opened = await newVolume("pintos");
  const { fs, volume, device } = opened;
  const snapshots = snapshotsOf(opened);
  await fs.writeFile("/file", noise(5000));
  await snapshots.create("a");
  const { ino } = await fs.stat("/file");
  volume.inodes.retain(ino);
  await fs.unlink("/file");
  const hold = device.hold(({ kind }) => kind === "flush");
  const restoring = snapshots.restore("a");
  await hold.arrived;
  volume.inodes.release(ino);
  hold.release();
  await assert.rejects(restoring, { code: "EBUSY" });
  await snapshots.restore("a");
  assert.deepEqual(await fs.readFile("/file"), noise(5000));
  await closeAndCheck(opened);
});
