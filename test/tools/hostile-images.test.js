import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { dataRangesOf } from "../../dist/api/tree.js";
import { Walk } from "../../dist/api/walk.js";
import { diff } from "../../dist/core/snapshots/diff.js";
import { errnoOf } from "../../dist/device/errors.js";
import { ATTRIBUTE, InodeFields } from "../../dist/format/inode.js";
import { readSuperblock, writeSuperblock } from "../../dist/format/superblock.js";
import { rewriteCatalogue } from "../../dist/snapshots/changes.js";
import { runAlone } from "../../dist/threads/thread.js";
import { describeFile } from "../../dist/tools/inspect/describe.js";
import { renderPage } from "../../dist/web/pages/page.js";
import { sampleVolume } from "../support/sample.js";
import { snapshotSample } from "../support/snapshot-sample.js";
import { noise, randomFor, SCALE, test, testEachProfile } from "../support/test.js";
import { assertClean, closeAndCheck, fsck, open, tamper } from "../support/volumes.js";

/** Damage may give any errno. Anything else is a crash. */
function expected(error) {
  if (!errnoOf(error)) throw error;
}

/** Reads everything, then changes and removes everything. `onError` hears of each failure. */
async function exercise({ fs, volume, blockSize }, onError) {
  const attempt = (action) => action().catch(onError);
  const paths = [];
  const visit = async (path, depth) => {
    paths.push(path);
    const inode = await Walk.run(volume, (walk) => walk.resolve(path, { follow: false }));
    const stats = await fs.lstat(path);
    await attempt(() => volume.run(describeFile(volume, inode)));
    // Damage can look like `chattr +i`, which no check can tell from the real thing.
    if (inode.attributes && (stats.isFile() || stats.isDirectory()))
      await volume.run(volume.files.change(inode.number, { attributes: 0 }));
    if (stats.isFile()) {
      for (const [start] of await volume.run(dataRangesOf(volume, inode.number)))
        await volume.run(volume.files.read(inode.number, start, Buffer.alloc(8 * blockSize)));
      await volume.run(volume.files.write(inode.number, 3, noise(2 * blockSize)));
      await fs.truncate(path, 100);
    }
    if (!stats.isDirectory() || depth > 4) return;
    for (const name of await fs.readdir(path, "buffer"))
      await attempt(() => visit(Buffer.concat([path, Buffer.from("/"), name]), depth + 1));
    for (const letter of "abc")
      await fs.mkdir(Buffer.concat([path, Buffer.from(`/${letter.repeat(255)}`)]));
  };
  await attempt(() => volume.run(renderPage(volume, "fuzzed")));
  await attempt(() => visit(Buffer.from("/"), 0));
  await fs.rename("/docs/deep", "/wide/deep").catch(expected);
  for (const name of (await attempt(() => fs.readdir("/", "buffer"))) ?? [])
    await attempt(() => fs.rm(name, { recursive: true }));
}

async function survive(device) {
  const opened = await open(device.fork()).catch(expected);
  if (opened) {
    await exercise(opened, expected);
    await opened.fs.close().catch(expected);
    opened.reports.forEach(expected);
  }
  const before = await fsck(device);
  const { status, remaining } = await fsck(device, { repair: true });
  assert.deepEqual([status, remaining], [before.status === "clean" ? "clean" : "repaired", []]);
  await assertClean(device);
  const mended = await open(device);
  await exercise(mended, (error) => Promise.reject(error));
  await closeAndCheck(mended);
  return before.status;
}

/** Given a block, it returns an edit that puts a likely or an extreme number somewhere in it. */
function mutator(random, { layout, shape, blocks }, targets) {
  const inUse = Object.values(blocks).flatMap((found) => [
    found.inode,
    ...found.pointers,
    ...found.data,
  ]);
  const extremes = [
    0,
    1,
    2,
    3,
    255,
    4096,
    layout.blockCount - 1,
    layout.blockCount,
    2 ** 31 - 1,
    2 ** 31,
    2 ** 31 + inUse[3],
    2 ** 32 - 1,
  ];
  return (block) => (data) => {
    const filled = [...data.keys()].filter((at) => data[at] !== 0 && at < data.length - 4);
    const at = random.pick([
      random.pick(filled) ?? 0,
      random.below(128),
      shape.bodyAt + random.below(48),
      random.below(data.length - 4),
    ]);
    const word = random.pick([
      random.pick(extremes),
      random.pick(inUse),
      random.pick(targets),
      block,
    ]);
    if (random.below(3) === 0) data[at] ^= 1 << random.below(8);
    else data.writeUInt32LE(word, random.below(4) ? at & ~3 : at);
  };
}

testEachProfile(
  "fuzzed images with valid checksums crash nothing, and are sound after a repair",
  async (t, profile) => {
    const sample = await sampleVolume(profile);
    const { device: original, blocks } = sample;
    const random = randomFor(t);
    const all = Object.entries(blocks);
    const notable = all.filter(([path]) => !path.startsWith("/wide/")).map(([, found]) => found);
    const targets = [
      2,
      2,
      3,
      ...notable.flatMap((found) => [found.inode, found.inode, ...found.pointers, ...found.xattrs]),
      ...blocks["/wide"].data.slice(0, 8),
    ];
    const mutate = mutator(random, sample, targets);
    let damaged = 0;
    const rounds = 100 * SCALE;
    for (let round = 0; round < rounds; round++) {
      const device = original.fork();
      const chosen = Array.from({ length: 1 + random.below(5) }, () => random.pick(targets));
      for (const block of chosen) await tamper(device, block, mutate(block));
      const status = await survive(device).catch((error) => {
        throw new Error(`round ${round}, blocks ${chosen}: ${error.stack}`);
      });
      damaged += Number(status === "damaged");
    }
    t.diagnostic(`${damaged} of ${rounds} images were damaged`);
    assert.ok(damaged > rounds / 2);
  },
);

test("a link that damage has made immutable can be removed", async () => {
  const { device, blocks } = await sampleVolume("pintos");
  await tamper(device, blocks["/long-link"].inode, (data) =>
    data.writeUInt32LE(ATTRIBUTE.immutable, InodeFields.offsets.attributes),
  );
  const opened = await open(device);
  await opened.fs.unlink("/long-link");
  await closeAndCheck(opened);
});

/** Writes the table and the lists anew, with an edit to the bytes of one piece or of one copy. */
async function tamperWithSnapshots(device, random, mutate) {
  const { volume, fs, disk } = await open(device);
  const { store, layout } = disk;
  const lists = store.catalogue.snapshots.map(({ saved }) => [...saved.entries()]);
  if (random.below(2)) {
    const entry = random.pick(lists.flat());
    const edit = (data) => {
      mutate(entry.block)(data);
      entry.checksum = crc32(data, entry.block);
    };
    await tamper(device, entry.place, edit, { reseal: false });
  } else {
    const { medium } = store;
    let skipped = random.below(lists.length + 1);
    // A piece is hashed once, just before it is written.
    medium.crc32 = (data, block) => {
      if (block === undefined && skipped-- === 0) mutate(layout.dataStart(0))(data);
      return crc32(data, block);
    };
  }
  await volume.run(rewriteCatalogue(store, lists));
  await fs.close();
}

/** Reads, compares, restores and deletes snapshots, and checks that nothing crashes. */
async function exerciseSnapshots(device, random) {
  const opened = await open(device).catch(expected);
  if (!opened) return;
  const { volume, fs, reports } = opened;
  const { snapshots } = volume;
  const attempt = (thread) => volume.run(thread).catch(expected);
  await attempt(snapshots.list());
  for (const { name } of snapshots.all) {
    await attempt(diff(volume, name, random.pick([undefined, ...snapshots.all])?.name));
    await fs.readdir(`/.snapshots/${name}`, { recursive: true }).catch(expected);
    await fs.readFile(`/.snapshots/${name}/docs/deep/medium`).catch(expected);
  }
  for (const { name } of random.shuffled(snapshots.all)) {
    await attempt(random.below(2) ? snapshots.restore(name) : snapshots.delete(name));
    await fs.writeFile("/docs/small", noise(2000)).catch(expected);
  }
  await fs.close().catch(expected);
  reports.forEach(expected);
}

test("fuzzed snapshots crash nothing, and the volume is sound once they are deleted", async (t) => {
  const random = randomFor(t);
  const sample = await snapshotSample("pintos");
  const { blocks, catalogue } = sample;
  const inodes = ["/docs", "/wide", "/sparse", "/gone"].map((path) => blocks[path].inode);
  const targets = [1, 2, 3, ...inodes, ...blocks["/sparse"].pointers, ...catalogue.blocks];
  const mutate = mutator(random, sample, targets);
  for (let round = 0; round < 60 * SCALE; round++) {
    const device = sample.device.fork();
    try {
      if (random.below(4)) await tamperWithSnapshots(device, random, mutate);
      for (const block of random.shuffled(targets).slice(0, random.below(3)))
        await tamper(device, block, mutate(block));
      const used = device.fork();
      await exerciseSnapshots(used, random);
      await fsck(used, { repair: true });
      const { remaining } = await fsck(device, { repair: true });
      assert.deepEqual(
        remaining.filter(({ path }) => !path?.startsWith("/.snapshots/")),
        [],
      );
      const { volume, fs } = await open(device);
      for (const { name } of volume.snapshots.all) await volume.run(volume.snapshots.delete(name));
      await fs.close();
      await assertClean(device);
    } catch (error) {
      throw new Error(`round ${round}: ${error.stack}`);
    }
  }
});

test("a sealed superblock with impossible numbers is refused", async () => {
  const { device: original } = await sampleVolume("pintos");
  const superblock = await runAlone(readSuperblock(original));
  const cases = [
    { blockCount: 2 ** 32 - 1 },
    { blockCount: 2 ** 30 },
    { blockCount: 5 },
    { logBlocks: 0 },
    { logBlocks: 129 },
    { profile: 1 },
    { profile: 9 },
    { state: 0 },
  ];
  for (const changes of cases) {
    const device = original.fork();
    await runAlone(writeSuperblock(device, { ...superblock, ...changes }));
    await assert.rejects(open(device), /damaged superblock|cut short/, JSON.stringify(changes));
  }
});

test(
  "a file whose pointers all share the same blocks cannot hang a seek or a " + "removal",
  async () => {
    const { device, blocks } = await sampleVolume("standard");
    const [triple, double, leaf] = blocks["/sparse"].pointers.slice(-3);
    for (const [block, target] of [
      [triple, double],
      [double, leaf],
      [leaf, 0],
    ]) {
      await tamper(device, block, (data) =>
        new Uint32Array(data.buffer, data.byteOffset, 1024).fill(target),
      );
    }
    await tamper(device, blocks["/sparse"].inode, (data) => data.writeBigUInt64LE(2n ** 42n, 32));
    assert.equal(await survive(device), "damaged");
  },
);
