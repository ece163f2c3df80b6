/** Snapshots on a volume that fills up: nothing is dropped, and there is always a way out. */
import assert from "node:assert/strict";
import { PROFILES } from "../../dist/format/profiles.js";
import { noise, randomFor, SCALE, testEachProfile } from "../support/test.js";
import { assertClean, closeAndCheck, open } from "../support/volumes.js";
import { contentsOf, copyOf, newVolume, snapshotsOf } from "./volumes.js";

const volumeOf = (profile, blocks) => newVolume(profile, blocks * PROFILES[profile].blockSize);

function isFull(call) {
  try {
    call();
    return false;
  } catch (error) {
    if (error.code !== "ENOSPC") throw error;
    return true;
  }
}

/** Overwrites a file a block at a time, until there is no room. Returns how far it came. */
function overwrite({ fs, blockSize }, path, blocks) {
  const fd = fs.openSync(path, "r+");
  const data = noise(blockSize, 9);
  let done = 0;
  while (done < blocks && !isFull(() => fs.writeSync(fd, data, 0, blockSize, done * blockSize)))
    done++;
  fs.closeSync(fd);
  return done;
}

async function filledByOverwriting(profile) {
  const opened = await volumeOf(profile, 2400);
  const { fs, blockSize } = opened;
  fs.writeFileSync("/big", noise(1200 * blockSize));
  for (let index = 0; index < 200; index++) fs.writeFileSync(`/small${index}`, `${index}`);
  const before = contentsOf(fs);
  const snapshots = snapshotsOf(opened);
  await snapshots.create("a");
  const done = overwrite(opened, "/big", 1200);
  assert.ok(done > 400 && done < 1200, `${done} blocks were overwritten`);
  return { ...opened, snapshots, before };
}

testEachProfile(
  "overwriting ends in ENOSPC, and deleting the snapshot makes room",
  async (_, p) => {
    const opened = await filledByOverwriting(p);
    const { fs, snapshots, before } = opened;
    assert.equal(fs.statfsSync("/").bavail, 0);
    assert.deepEqual(contentsOf(fs, "/.snapshots/a"), before);
    await assert.rejects(snapshots.create("b"), { code: "ENOSPC" });
    await snapshots.delete("a");
    assert.equal(overwrite(opened, "/big", 1200), 1200);
    await closeAndCheck(opened);
  },
);

testEachProfile("a full volume restores its newest snapshot", async (_, profile) => {
  const opened = await filledByOverwriting(profile);
  await opened.snapshots.restore("a");
  assert.deepEqual(contentsOf(opened.fs), opened.before);
  assert.ok(opened.fs.statfsSync("/").bavail > 400);
  await closeAndCheck(opened);
});

testEachProfile("df gives what a file can take, and deleting it gives that back", async (_, p) => {
  const opened = await volumeOf(p, 2400);
  const { fs, blockSize } = opened;
  fs.writeFileSync("/old", noise(500 * blockSize));
  await snapshotsOf(opened).create("a");
  const free = () => fs.statfsSync("/").bavail;
  const before = free();
  fs.unlinkSync("/old");
  assert.ok(free() <= before, "the snapshot still has the file's blocks");
  const promised = free();
  fs.writeFileSync("/new", noise(promised * blockSize));
  assert.ok(isFull(() => fs.appendFileSync("/new", noise(40 * blockSize))));
  fs.unlinkSync("/new");
  assert.ok(free() > promised - 8, `${free()} of ${promised} blocks came back`);
  await closeAndCheck(opened);
});

testEachProfile("a restore that lacks room changes nothing", async (_, profile) => {
  const opened = await volumeOf(profile, 2400);
  const { fs, blockSize } = opened;
  const snapshots = snapshotsOf(opened);
  fs.writeFileSync("/big", noise(800 * blockSize));
  await snapshots.create("a");
  overwrite(opened, "/big", 800);
  await snapshots.create("b");
  const all = () => ["/", "/.snapshots/a", "/.snapshots/b"].map((at) => contentsOf(fs, at));
  const before = all();
  await assert.rejects(snapshots.restore("a"), { code: "ENOSPC", message: /delete one/ });
  assert.deepEqual(all(), before);
  await snapshots.delete("b");
  await snapshots.restore("a");
  assert.deepEqual(contentsOf(fs), before[1]);
  await closeAndCheck(opened);
});

testEachProfile("a file that had no room to finish shrinking hides its old end", async (_, p) => {
  const opened = await filledByOverwriting(p);
  const { fs, disk, snapshots, blockSize, before } = opened;
  // Each of these takes a block of the room that is kept for freeing.
  let index = 0;
  while (disk.freeMap.canCopy(65, true)) fs.truncateSync(`/small${index++}`, 0);
  assert.ok(disk.freeMap.canCopy(64, true));
  // The standard profile frees so small a file in one step.
  fs.truncateSync("/big", blockSize);
  assert.equal(disk.transactions.postponed.size, p === "pintos" ? 1 : 0);
  assert.ok(isFull(() => fs.truncateSync("/big", 1200 * blockSize)));
  await fs.sync();
  const crashed = copyOf(opened.device);
  await assertClean(crashed);
  for (const each of [opened, await open(crashed)]) {
    assert.deepEqual(contentsOf(each.fs, "/.snapshots/a"), before);
    await (each === opened ? snapshots : snapshotsOf(each)).delete("a");
    each.fs.truncateSync("/big", 1200 * blockSize);
    assert.ok(
      each.fs
        .readFileSync("/big")
        .subarray(blockSize)
        .equals(Buffer.alloc(1199 * blockSize)),
    );
    await closeAndCheck(each);
  }
});

testEachProfile("random work on a crowded volume keeps every snapshot", async (t, profile) => {
  const { below, pick, bytes } = randomFor(t);
  let opened = await volumeOf(profile, 1500);
  const { blockSize } = opened;
  const emptyFree = opened.fs.statfsSync("/").bfree;
  const kept = new Map();
  const counts = { full: 0, restore: 0, delete: 0 };
  for (let turn = 0; turn < 1500 * SCALE; turn++) {
    const { fs } = opened;
    const snapshots = snapshotsOf(opened);
    const [path, name] = [`/f${below(30)}`, pick(["a", "b", "c", "d", "e"])];
    const kind = below(40);
    try {
      if (kind === 0 && kept.has(name)) {
        const { exclusiveBytes } = (await snapshots.list()).find((one) => `${one.name}` === name);
        await opened.volume.run(opened.disk.transactions.checkpoint());
        const taken = () => opened.disk.store.held - opened.disk.store.catalogue.blockCount;
        const [before, isBehind] = [taken(), opened.disk.transactions.postponed.size > 0];
        await snapshots.delete(name);
        if (!isBehind) assert.equal(before - taken(), exclusiveBytes / blockSize);
        kept.delete(name);
        counts.delete++;
      } else if (kind === 1 && kept.has(name)) {
        await snapshots.restore(name);
        assert.deepEqual(contentsOf(fs), kept.get(name));
        counts.restore++;
      } else if (kind < 4 && !kept.has(name)) {
        await snapshots.create(name);
        kept.set(name, contentsOf(fs));
      } else if (kind === 4) {
        await fs.sync();
        opened = await open(copyOf(opened.device));
        for (const [old, contents] of kept)
          assert.deepEqual(contentsOf(opened.fs, `/.snapshots/${old}`), contents);
      } else if (kind < 10) fs.rmSync(path, { force: true });
      else if (kind < 13) fs.writeFileSync(path, "");
      else {
        const fd = fs.openSync(path, fs.existsSync(path) ? "r+" : "w");
        const data = bytes(1 + below(40 * blockSize));
        try {
          fs.writeSync(fd, data, 0, data.length, below(60 * blockSize));
        } finally {
          fs.closeSync(fd);
        }
      }
    } catch (error) {
      const mustWork = kind === 0 || (kind === 1 && name === [...kept.keys()].at(-1));
      if (error.code !== "ENOSPC" || (mustWork && kept.has(name))) throw error;
      counts.full++;
    }
    assert.deepEqual(opened.reports, []);
  }
  t.diagnostic(JSON.stringify(counts));
  assert.ok(counts.full > 50 && counts.restore > 3 && counts.delete > 3);
  for (const name of kept.keys()) await snapshotsOf(opened).delete(name);
  for (const name of opened.fs.readdirSync("/")) opened.fs.rmSync(`/${name}`);
  assert.equal(opened.fs.statfsSync("/").bfree, emptyFree);
  await closeAndCheck(opened);
});
