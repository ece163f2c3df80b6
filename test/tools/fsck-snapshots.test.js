/** fsck finds damage in snapshots, and a repair changes nothing that they hold. */
import assert from "node:assert/strict";
import files from "node:fs";
import { join } from "node:path";
import { trim } from "../../dist/core/space.js";
import { blockBuffers, readBlock } from "../../dist/device/device.js";
import { FsError } from "../../dist/device/errors.js";
import { LOG_START, ROOT_INODE, SUMMARY_BLOCK } from "../../dist/format/layout.js";
import { readSuperblock, writeSuperblock } from "../../dist/format/superblock.js";
import { rewriteCatalogue } from "../../dist/snapshots/changes.js";
import { runAlone } from "../../dist/threads/thread.js";
import { resize } from "../../dist/tools/resize.js";
import { snapshotsOf } from "../snapshots/volumes.js";
import { DAMAGE, manifestOf } from "../support/damage.js";
import { powerCuts } from "../support/devices.js";
import { tryPintosfs } from "../support/mounts.js";
import { manifestsOf, NAMES, snapshotSample } from "../support/snapshot-sample.js";
import { noise, randomFor, SCALE, scratch, test, testEachProfile } from "../support/test.js";
import { assertClean, closeAndCheck, fsck, newVolume, open, tamper } from "../support/volumes.js";

const FREE_MAP = 3;
const zero = (device, block) => tamper(device, block, (data) => data.fill(0), { reseal: false });
const repair = (device) => fsck(device, { repair: true });

function oneOfEachKind({ layout, blocks, catalogue }) {
  const copyOf = (index, block) => catalogue.find(index, block)[0].place;
  const medium = blocks["/docs/deep/medium"];
  return {
    superblock: 0,
    root: ROOT_INODE,
    summary: SUMMARY_BLOCK,
    "free map": FREE_MAP,
    checksums: layout.checksumBlock(blocks["/gone"].data[0]),
    "live inode": medium.inode,
    "live data": medium.data[2],
    "shared inode": blocks["/tagged"].inode,
    "shared directory": blocks["/docs/deep"].inode,
    "shared pointers": blocks["/sparse"].pointers[1],
    "shared data": medium.data[4],
    "deleted inode": blocks["/gone"].inode,
    "deleted data": blocks["/gone"].data[1],
    "saved root": copyOf(0, ROOT_INODE),
    "saved summary": copyOf(1, SUMMARY_BLOCK),
    "saved free map": copyOf(1, FREE_MAP),
    "saved inode": copyOf(2, medium.inode),
    "saved data": copyOf(0, medium.data[1]),
    "piece of the table": catalogue.table.blocks[0],
    "piece of a list": catalogue.snapshots[1].chain.blocks[1],
  };
}

async function filled(device) {
  const { fs, blockSize } = await open(device);
  const contents = noise(2048 * blockSize);
  await assert.rejects(fs.writeFile("/docs/filler", contents), { code: "ENOSPC" });
  await fs.close();
  return device;
}

/** Each path reads as it did, unless it fails, and then the report has named its snapshot. */
function assertKept(before, after, { damagedSnapshots, cost, remaining }, context) {
  const isLost = (name) =>
    cost.lostSnapshots.some((path) => `/.snapshots/${name}`.startsWith(path));
  assert.deepEqual(
    Object.keys(after),
    Object.keys(before).filter((name) => !isLost(name)),
    context,
  );
  for (const [name, manifest] of Object.entries(after)) {
    for (const [path, found] of manifest) {
      const root = `/.snapshots/${name}`;
      if (found === "EIO")
        assert.ok(
          remaining.some((one) => one.path.startsWith(root)),
          context,
        );
      else if (!cost.unverified.includes(root + path))
        assert.deepEqual(found, before[name].get(path), `${context}: ${root}${path}`);
    }
    if (!damagedSnapshots.includes(name))
      assert.deepEqual([...manifest.keys()], [...before[name].keys()], `${context}: ${name}`);
  }
}

/** The volume takes writes once its filler is gone, and is clean without damaged snapshots. */
async function assertWayOut(device, { damagedSnapshots, status }, context) {
  assert.equal(status === "damaged", damagedSnapshots.length > 0, context);
  const before = await manifestsOf(device);
  const opened = await open(device);
  for (const path of await opened.fs.readdir("/", { recursive: true })) {
    const { size } = await opened.fs.lstat(path);
    if (size > 200 * opened.blockSize && size < 2048 * opened.blockSize) await opened.fs.rm(path);
  }
  await opened.fs.writeFile("/written", noise(2 * opened.blockSize));
  for (const name of damagedSnapshots) {
    await snapshotsOf(opened).delete(name);
    delete before[name];
  }
  await opened.fs.close();
  await assertClean(device, context);
  assert.deepEqual(await manifestsOf(device), before, context);
}

/** Repairs a copy, and again after power cuts at about `cuts` of its writes. */
async function repairWithCuts(broken, random, cuts, context) {
  const device = broken.fork();
  device.events = [];
  const report = await repair(device);
  const { events } = device;
  const after = await manifestsOf(device);
  const cutsAt = () => Number(random.below(events.length) < cuts * SCALE);
  for (const crash of powerCuts(broken, events, random, cutsAt)) {
    await repair(crash.device);
    assert.deepEqual(await manifestsOf(crash.device), after, `${context}, cut at ${crash.moment}`);
    const { problems } = await fsck(crash.device);
    assert.deepEqual(problems, report.remaining, `${context}, cut at ${crash.moment}`);
  }
  return { device, report, after };
}

testEachProfile(
  "no damage makes a repair change a snapshot, or hide its loss",
  async (t, profile) => {
    const random = randomFor(t);
    const sample = await snapshotSample(profile);
    const { blockSize, manifests, blocks } = sample;
    sample.full = await filled(sample.device.fork());
    const bytesOf = (block) => runAlone(readBlock(sample.device, block, blockSize));
    for (const [damage, spoil] of Object.entries(DAMAGE)) {
      for (const [kind, block] of Object.entries(oneOfEachKind(sample))) {
        const state = random.pick(["device", "crashed", "full"]);
        // The profiles differ little in this, and the standard one takes longer.
        if (profile === "standard" && random.below(4) >= SCALE) continue;
        const context = `${damage} at block ${block}, ${kind}, of the ${state}`;
        const broken = sample[state].fork();
        const data = spoil(await bytesOf(block), random, await bytesOf(blocks["/wide"].data[2]));
        broken.replay({ position: block * blockSize, data });
        const { device, report, after } = await repairWithCuts(broken, random, 1, context);
        assertKept(manifests, after, report, context);
        const isLocal = data.length === blockSize;
        if (
          damage === "a flipped bit" ||
          (isLocal && /^(live|piece|superblock)|free map/.test(kind))
        )
          assert.deepEqual([after, report.remaining], [manifests, []], context);
        if (damage === "a flipped bit")
          assert.deepEqual(await manifestOf(device), await manifestOf(sample[state]), context);
        await assertWayOut(device, report, context);
      }
    }
  },
);

test("a repair that is cut short at any write keeps every snapshot", async (t) => {
  const random = randomFor(t);
  const { crashed, manifests, catalogue } = await snapshotSample("pintos");
  const map = catalogue.find(0, FREE_MAP)[0].place;
  for (const lost of [
    [LOG_START, map],
    [0, ROOT_INODE, catalogue.table.blocks[0]],
  ]) {
    const broken = crashed.fork();
    for (const block of lost) await zero(broken, block);
    const { after } = await repairWithCuts(broken, random, Number.POSITIVE_INFINITY, `${lost}`);
    if (!lost.includes(ROOT_INODE)) assert.deepEqual(after, manifests);
    assert.deepEqual([after.first, after.second], [manifests.first, manifests.second]);
  }
});

test("a lost list costs its snapshot and the earlier ones, and the report says so", async (t) => {
  const { crashed, manifests, catalogue } = await snapshotSample("pintos");
  const live = await manifestOf(crashed);
  const chains = [...catalogue.snapshots.map(({ chain }) => chain), catalogue.table];
  for (const [index, chain] of chains.entries()) {
    const broken = crashed.fork();
    for (const block of chain.blocks) await zero(broken, block);
    const paths = NAMES.slice(0, index + 1).map((name) => `/.snapshots/${name}`);
    const lost = chain === catalogue.table ? ["/.snapshots"] : paths;
    assert.deepEqual((await fsck(broken)).cost.lostSnapshots, lost);
    const { device, report, after } = await repairWithCuts(broken, randomFor(t), 5, `${lost}`);
    assert.deepEqual([report.status, report.cost.lostSnapshots], ["repaired", lost]);
    assertKept(manifests, after, report);
    assert.deepEqual(await manifestOf(device), live);
    await assertWayOut(device, report);
  }
});

test("a lost free map and root bring back no file that only snapshots have", async () => {
  const { device, manifests, blocks } = await snapshotSample("pintos");
  const opened = await open(device);
  await opened.fs.writeFile("/changes-the-root", "");
  await opened.fs.close();
  for (const block of [ROOT_INODE, FREE_MAP]) await zero(device, block);
  const { status, problems } = await repair(device);
  assert.equal(status, "repaired");
  assert.ok(problems.some(({ message }) => message.includes("are left to the snapshots")));
  const numbers = [...(await manifestOf(device)).values()].map(({ number }) => number);
  assert.ok(!numbers.includes(blocks["/gone"].inode));
  assert.ok(numbers.includes(blocks["/docs/deep/medium"].inode));
  assert.deepEqual(await manifestsOf(device), manifests);
});

test("files that the newest snapshot has lost with the live tree are rescued", async () => {
  for (const lost of [[ROOT_INODE], [ROOT_INODE, FREE_MAP]]) {
    for (const sharesMap of [true, false]) {
      const opened = await newVolume("pintos", 2 ** 20);
      await opened.fs.writeFile("/old", "contents");
      await opened.fs.writeFile("/growing", "");
      for (const name of ["before", "now"]) {
        await opened.fs.appendFile("/growing", noise(5000));
        await snapshotsOf(opened).create(name);
      }
      if (!sharesMap) await opened.fs.appendFile("/growing", noise(5000));
      await opened.fs.close();
      for (const block of lost) await zero(opened.device, block);
      const report = await repair(opened.device);
      assert.equal(report.rescued.length, 2);
      await assertWayOut(opened.device, report);
    }
  }
});

test("a restore that was cut short checks as done, and a repair finishes it", async (t) => {
  const random = randomFor(t);
  const { device: original, manifests, catalogue } = await snapshotSample("pintos");
  const opened = await open(original);
  const before = original.fork();
  original.events = [];
  await snapshotsOf(opened).restore("second");
  let halfDone = 0;
  for (const { device, moment } of powerCuts(before, original.events, random, () => 1)) {
    if (!(await runAlone(readSuperblock(device))).snapshots.restoring) continue;
    await assertClean(device);
    if (halfDone++ % 2) await zero(device, catalogue.find(0, FREE_MAP)[0].place);
    const { device: done, after } = await repairWithCuts(device, random, 2, `at ${moment}`);
    assert.equal((await runAlone(readSuperblock(done))).incompatibleFeatures, 0);
    assert.deepEqual(after, manifests);
    const hashes = (manifest) => [...manifest].map(([path, { hash }]) => [path, hash]);
    assert.deepEqual(hashes(await manifestOf(done)), hashes(manifests.second));
  }
  assert.ok(halfDone > 2);
});

test("a sector that cannot be read does not keep the volume from being written", async () => {
  const sample = await snapshotSample("pintos");
  const unwritten = sample.blocks["/sparse"].data[2];
  for (const [kind, block] of Object.entries({ ...oneOfEachKind(sample), unwritten })) {
    if (kind === "superblock") continue;
    const device = sample[kind === "shared data" ? "crashed" : "device"].fork();
    device.before = ({ kind: request, covers }) => {
      if (request === "write" && covers(block)) device.before = undefined;
      if (request === "read" && covers(block)) throw new FsError("EIO");
    };
    const report = await repair(device);
    assert.notEqual(report.status, "clean", kind);
    assertKept(sample.manifests, await manifestsOf(device), report, kind);
    if (block === unwritten) {
      const opened = await open(device);
      await opened.fs.writeFile("/sparse", noise(3 * sample.blockSize), { flag: "r+" });
      await closeAndCheck(opened);
    }
    await assertWayOut(device, report, kind);
  }
});

test("a copy that shares its place is moved, and whatever it spoilt is reported", async () => {
  const { device: original, manifests, blocks, catalogue } = await snapshotSample("pintos");
  const { block } = catalogue.find(0, blocks["/docs/deep/medium"].data[0])[0];
  const rivals = {
    "the live volume": blocks["/docs/deep/medium"].data[5],
    "a snapshot": blocks["/gone"].data[0],
    "another one": catalogue.find(2, SUMMARY_BLOCK)[0].place,
  };
  for (const [rival, place] of Object.entries(rivals)) {
    const { device, volume, disk, fs } = await open(original.fork());
    const lists = catalogue.snapshots.map(({ saved }) => [...saved.entries()]);
    lists[0].find((entry) => entry.block === block).place = place;
    await volume.run(rewriteCatalogue(disk.store, lists));
    await fs.close();
    const report = await repair(device);
    assert.match(report.problems[0].message, new RegExp(`block ${place} .* ${rival} uses it`));
    assert.deepEqual(
      report.remaining.map(({ path }) => path),
      ["/.snapshots/first/docs/deep/medium"],
    );
    assertKept(manifests, await manifestsOf(device), report, rival);
    await assertWayOut(device, report, rival);
  }
});

test("snapshots without their feature bit get it back, and are called unverified", async () => {
  const { device, manifests } = await snapshotSample("pintos");
  const superblock = await runAlone(readSuperblock(device));
  await runAlone(writeSuperblock(device, { ...superblock, readOnlyFeatures: 0 }));
  const { status, cost } = await repair(device);
  assert.deepEqual([status, cost.unverified.length], ["repaired", NAMES.length]);
  assert.deepEqual(await manifestsOf(device), manifests);
});

test("a check reads by what snapshots hold, even with unwritten blocks in each", async () => {
  const opened = await newVolume("standard");
  const { fs, volume, device, blockSize } = opened;
  for (let index = 0; index < 300; index++) await fs.writeFile(`/${index}`, noise(blockSize));
  const blocksRead = async () => {
    await volume.run(opened.disk.transactions.checkpoint());
    const copy = device.fork();
    let total = 0;
    copy.before = ({ count }) => {
      total += count;
    };
    await assertClean(copy);
    return total;
  };
  await snapshotsOf(opened).create("first");
  const forOne = await blocksRead();
  for (let index = 0; index < 50; index++) {
    await volume.run(volume.files.reserve((await fs.stat(`/${index}`)).ino, 0, 3 * blockSize));
    await snapshotsOf(opened).create(`${index}`);
    await fs.unlink(`/${index}`);
  }
  const more = (await blocksRead()) - forOne;
  assert.ok(more < 50 * 20, `${more} more blocks were read`);
});

testEachProfile("discards, trim and resize keep snapshots", async (_, profile) => {
  const { device, manifests, blockSize } = await snapshotSample(profile);
  let discarded = 0;
  device.discard = function* (position, length) {
    device.replay({ position, data: Buffer.alloc(length, 0xa5) });
    discarded += length;
    return true;
  };
  device.size *= 3;
  await runAlone(resize(device, { bytes: device.size }));
  const opened = await open(device, { discards: true });
  for (const name of await opened.fs.readdir("/")) await opened.fs.rm(name, { recursive: true });
  await opened.fs.writeFile("/large", noise(3000 * blockSize));
  await snapshotsOf(opened).delete("second");
  await opened.fs.unlink("/large");
  await opened.volume.run(trim(opened.disk));
  await closeAndCheck(opened);
  assert.ok(discarded > device.size);
  assert.deepEqual(await manifestsOf(device), { first: manifests.first, third: manifests.third });
});

test("the command names a damaged snapshot's path and the way out, and exits with 4", async (t) => {
  const { device, blocks } = await snapshotSample("pintos");
  await zero(device, blocks["/gone"].data[1]);
  const image = join(scratch(t), "disk.img");
  const sectors = blockBuffers(device.size / 512, 512);
  await runAlone(device.read(0, sectors));
  files.writeFileSync(image, Buffer.concat(sectors));
  const { status, stdout } = tryPintosfs(["fsck", image, "--repair"]);
  assert.equal(status, 4);
  assert.match(stdout, /^still: \/\.snapshots\/second\/gone: block \d+, at byte 512 /m);
  assert.match(stdout, /copy what you want .* `pintosfs snapshot delete \S+ first`/);
  assert.match(stdout, /blocks used, and \d+ more by 3 snapshots\)/);
  assert.doesNotMatch(stdout, /third/);
});
