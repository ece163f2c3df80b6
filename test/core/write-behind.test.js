import assert from "node:assert/strict";
import { join } from "node:path";
import { WriteBehind } from "../../dist/core/write-behind.js";
import { PROFILES } from "../../dist/format/profiles.js";
import { mkfs, openImage } from "../../dist/index.js";
import { scratch, test } from "../support/test.js";

/** The times of the commits that follow changes at the given times, on a clock of its own. */
function commitsAfter(changes, quietMs) {
  let now = 0;
  const timers = [];
  const clock = { now: () => now, setTimeout: (ring, ms) => timers.push([now + ms, ring]) };
  const commits = [];
  const commit = () => {
    commits.push(now);
    writeBehind.afterCommit();
  };
  const writeBehind = new WriteBehind(5000, quietMs, commit, clock);
  for (; now < 20_000; now++) {
    if (changes.includes(now)) writeBehind.beforeStep();
    if (timers[0]?.[0] <= now) timers.shift()[1]();
  }
  return commits;
}

test("a mount commits within a quarter of a second of going quiet", () => {
  const [commit, ...more] = commitsAfter([0, 50, 100], PROFILES.standard.quietMs);
  assert.ok(commit > 100 && commit < 350 && more.length === 0, `${commit}`);
});

test("a steady trickle is committed every five seconds, not write by write", () => {
  const trickle = Array.from({ length: 120 }, (_, index) => index * 100 + 1);
  assert.equal(commitsAfter(trickle, PROFILES.standard.quietMs).length, 3);
});

for (const form of ["writeFile", "writeFileSync"]) {
  test(`a loop of ${form} that never waits still gets its commit`, async (t) => {
    const image = join(scratch(t), "disk.img");
    await mkfs(image, { size: "8M" });
    const volume = await openImage(image);
    const ring = t.mock.fn();
    setTimeout(ring, 20);
    // Rewriting one small file never fills the log, so only time can bring a commit.
    while (volume.statistics().journal.commits === 0) {
      if (form === "writeFile") await volume.writeFile("/f", "text");
      else volume.writeFileSync("/f", "text");
    }
    assert.equal(ring.mock.callCount(), Number(form === "writeFile"));
    await volume.close();
  });
}
