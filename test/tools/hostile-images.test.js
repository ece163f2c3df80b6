import assert from "node:assert/strict";
import { dataRangesOf } from "../../dist/api/tree.js";
import { Walk } from "../../dist/api/walk.js";
import { errnoOf } from "../../dist/device/errors.js";
import { readSuperblock, writeSuperblock } from "../../dist/format/superblock.js";
import { runAlone } from "../../dist/threads/thread.js";
import { describeFile } from "../../dist/tools/inspect/describe.js";
import { renderPage } from "../../dist/web/pages/page.js";
import { sampleVolume } from "../support/sample.js";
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

testEachProfile(
  "fuzzed images with valid checksums crash nothing, and are sound after a repair",
  async (t, profile) => {
    const { device: original, layout, shape, blocks } = await sampleVolume(profile);
    const random = randomFor(t);
    const all = Object.entries(blocks);
    const notable = all.filter(([path]) => !path.startsWith("/wide/")).map(([, found]) => found);
    const inUse = all.flatMap(([, found]) => [found.inode, ...found.pointers, ...found.data]);
    const targets = [
      2,
      2,
      3,
      ...notable.flatMap((found) => [found.inode, found.inode, ...found.pointers, ...found.xattrs]),
      ...blocks["/wide"].data.slice(0, 8),
    ];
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
    const mutate = (block) => (data) => {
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
