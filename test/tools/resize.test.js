import assert from "node:assert/strict";
import { runAlone } from "../../dist/threads/thread.js";
import { resize } from "../../dist/tools/resize.js";
import { powerCuts } from "../support/devices.js";
import { MIB, noise, randomFor, testEachProfile } from "../support/test.js";
import { assertClean, closeAndCheck, newVolume, open } from "../support/volumes.js";

testEachProfile(
  "a power cut during resize leaves the old size or the new, and every file",
  async (t, profile) => {
    const first = await newVolume(profile, 2 * MIB);
    await assert.rejects(first.fs.writeFile("filler", noise(2 * MIB)), { code: "ENOSPC" });
    await first.fs.sync();
    const contents = await first.fs.readFile("filler");
    // It is not closed, so its log still has commits to recover.
    const before = first.device.fork();
    before.size = 200 * MIB;
    const device = Object.assign(before.fork(), { events: [] });
    assert.deepEqual(await runAlone(resize(device, { bytes: 200 * MIB })), {
      before: 2 * MIB,
      after: 200 * MIB,
    });

    const sizes = new Set();
    for await (const { device: crashed } of powerCuts(
      before,
      device.events,
      randomFor(t),
      () => 8,
    )) {
      await assertClean(crashed);
      const { fs, disk, blockSize } = await open(crashed);
      sizes.add(disk.layout.blockCount * blockSize);
      assert.ok(contents.equals(await fs.readFile("filler")));
    }
    assert.deepEqual(
      [...sizes].sort((a, b) => a - b),
      [2 * MIB, 200 * MIB],
    );

    const grown = await open(device);
    await grown.fs.writeFile("more", Array(profile === "pintos" ? 5 : 140).fill(noise(MIB)));
    assert.ok(grown.disk.summary.initialisedGroups > 1);
    await closeAndCheck(grown);
    await assert.rejects(runAlone(resize(device, { bytes: 100 * MIB })), /can only grow/);
  },
);
