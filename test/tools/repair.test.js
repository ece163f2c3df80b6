/** A repair loses no more than the damage took, however often it is cut short. */
import assert from "node:assert/strict";
import files from "node:fs";
import { join } from "node:path";
import { readBlock } from "../../dist/device/device.js";
import { LOG_START, ROOT_INODE } from "../../dist/format/layout.js";
import { runAlone } from "../../dist/threads/thread.js";
import { DAMAGE, manifestOf } from "../support/damage.js";
import { powerCuts } from "../support/devices.js";
import { assertRefused, pintosfs, run, tryPintosfs } from "../support/mounts.js";
import { sampleVolume } from "../support/sample.js";
import { noise, randomFor, scratch, test, testEachProfile } from "../support/test.js";
import { assertClean, blocksOf, fsck, newVolume, open, tamper } from "../support/volumes.js";

async function fillUp({ device, blocks, blockSize }) {
  const opened = await open(device);
  for (const size of [100 * blockSize, 0]) {
    const fill = async () => {
      for (let index = 0; ; index++)
        await opened.fs.writeFile(`/${size}-${index}`, noise(size, index));
    };
    await assert.rejects(fill, { code: "ENOSPC" });
  }
  for (const name of await opened.fs.readdir("/"))
    blocks[`/${name}`] = await blocksOf(opened, name);
  blocks["/"] = await blocksOf(opened, "/");
  assert.equal((await opened.fs.statfs("/")).bavail, 0);
  await opened.fs.close();
}

function oneOfEachKind({ layout, blocks }, { pick, below }) {
  const data = pick(blocks["/docs/deep/medium"].data);
  return {
    superblock: 0,
    "backup superblock": layout.backupSuperblock,
    root: ROOT_INODE,
    summary: 2,
    "free map": 3,
    "checksums of the root": layout.checksumBlock(ROOT_INODE),
    "checksums of data": layout.checksumBlock(data),
    log: LOG_START + below(layout.logBlocks),
    "inode of a small file": blocks["/docs/small"].inode,
    "inode of a large file": blocks["/sparse"].inode,
    "inode of a small directory": blocks["/docs"].inode,
    "inode of a large directory": blocks["/wide"].inode,
    "index of a directory": blocks["/wide"].data[0],
    "leaf of a directory": pick(blocks["/wide"].data.slice(1)),
    pointers: pick(blocks["/sparse"].pointers),
    attributes: pick(blocks["/tagged"].xattrs),
    "link target": pick(blocks["/long-link"].data),
    data,
  };
}

const ownBlocks = ({ inode, pointers, data, xattrs }) => [inode, ...pointers, ...data, ...xattrs];

function assertLittleLost({ blocks }, before, after, isHit, context) {
  const wasHit = (path) => ownBlocks(blocks[path]).some(isHit);
  const hashes = new Map([...after.values()].map(({ number, hash }) => [number, hash]));
  for (const [path, { number, hash, isDirectory }] of before) {
    const now = after.get(path);
    if (now && !isDirectory && path !== "/tagged") {
      assert.equal(now.hash, hash, `${context}: ${path} is in its place, but is not what it was`);
    }
    if (wasHit(path)) continue;
    assert.equal(hashes.get(number), hash, `${context}: ${path} is not whole`);
    const above = [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index) || "/");
    if (!above.some(wasHit)) assert.equal(now?.number, number, `${context}: ${path} has moved`);
  }
}

async function repaired(device, context) {
  assert.notEqual((await fsck(device, { repair: true })).status, "damaged", context);
  await assertClean(device, context);
  return manifestOf(device);
}

for (const isFull of [false, true]) {
  const name = `each damage to each kind of block of a ${isFull ? "full" : "roomy"} volume`;
  testEachProfile(`${name} costs only the files that it hit`, async (t, profile) => {
    const random = randomFor(t);
    const sample = await sampleVolume(profile);
    const { device: original, blockSize, blocks } = sample;
    if (isFull) await fillUp(sample);
    const before = await manifestOf(original);
    const inUse = Object.values(blocks).flatMap(ownBlocks);
    const bytesOf = (block) => runAlone(readBlock(original, block, blockSize));
    let [damaged, cut] = [0, 0];
    for (const [damage, spoil] of Object.entries(DAMAGE)) {
      for (const [kind, block] of Object.entries(oneOfEachKind(sample, random))) {
        const context = `${damage} at block ${block}, ${kind}`;
        const data = spoil(await bytesOf(block), random, await bytesOf(random.pick(inUse)));
        const broken = original.fork();
        broken.replay({ position: block * blockSize, data });
        const device = broken.fork();
        device.events = [];
        const after = await repaired(device, context);
        const isHit = (other) => other >= block && other < block + data.length / blockSize;
        assertLittleLost(sample, before, after, isHit, context);
        damaged++;
        for (const crash of powerCuts(broken, device.events, random, () => 1)) {
          const again = `${context}, cut at write ${crash.moment}`;
          assert.deepEqual(await repaired(crash.device, again), after, again);
          cut++;
        }
      }
    }
    t.diagnostic(`${damaged} damaged states, and ${cut} repairs cut short`);
  });
}

testEachProfile(
  "files whose checksums are lost stay in place, and are named",
  async (_, profile) => {
    const { device, layout, blocks } = await sampleVolume(profile);
    const before = await manifestOf(device);
    const table = layout.checksumBlock(blocks["/docs/deep/medium"].data[0]);
    await tamper(device, table, (bytes) => bytes.fill(0), { reseal: false });
    const foreseen = (await fsck(device)).cost;
    assert.deepEqual([foreseen.moved, foreseen.lost], [[], []]);
    assert.ok(foreseen.unverified.includes("/docs/deep/medium"));
    assert.deepEqual((await fsck(device, { repair: true })).cost, foreseen);
    assert.deepEqual(await manifestOf(device), before);
  },
);

testEachProfile("a deleted file never takes a live one's blocks", async (_, profile) => {
  const { fs, device: original, blockSize } = await newVolume(profile);
  await fs.writeFile("/first", Buffer.alloc(3 * blockSize, 1));
  await fs.writeFile("/deleted", Buffer.alloc(9 * blockSize, 2));
  await fs.sync();
  await Promise.all([fs.unlink("/first"), fs.unlink("/deleted")]);
  await fs.sync();
  const live = Buffer.alloc(8 * blockSize, 3);
  await fs.writeFile("/live", live);
  await fs.close();
  const [root, summary, freeMap] = [ROOT_INODE, 2, 3];
  for (const lost of [[root], [root, summary], [freeMap], [root, summary, freeMap]]) {
    const device = original.fork();
    for (const block of lost) await tamper(device, block, (b) => b.fill(0), { reseal: false });
    const paths = [...(await repaired(device))].filter(([, file]) => !file.isDirectory);
    const { fs: after } = await open(device);
    const found = await Promise.all(paths.map(([path]) => after.readFile(path)));
    assert.deepEqual(
      found.filter((bytes) => bytes.includes(3)),
      [live],
      `${lost}`,
    );
    // With neither a name nor a free map to go by, nothing says that a file was deleted.
    if (lost.length < 3) assert.equal(found.length, 1, `${lost}`);
  }
});

testEachProfile("whichever commit is lost, no file shows another's data", async (t, profile) => {
  const { fs, device, disk, blockSize } = await newVolume(profile);
  const records = [];
  for (const fill of [1, 2, 3, 4]) {
    if (fill > 1) await fs.unlink(`/${fill - 1}`);
    records.push(LOG_START + disk.journal.head);
    await fs.sync();
    await fs.writeFile(`/${fill}`, Buffer.alloc(30 * blockSize, fill));
    records.push(LOG_START + disk.journal.head);
    await fs.sync();
  }
  const random = randomFor(t);
  for (const record of new Set(records)) {
    for (const spoil of [(bytes) => bytes.fill(0), (bytes) => bytes.set(random.bytes(blockSize))]) {
      const crashed = device.fork();
      await tamper(crashed, record, spoil, { reseal: false });
      const paths = [...(await repaired(crashed, `record ${record}`))];
      const { fs: after } = await open(crashed, { readOnly: true });
      for (const [path] of paths.filter(([, file]) => !file.isDirectory)) {
        const fills = [...new Set(await after.readFile(path))].filter(Boolean);
        assert.ok(fills.length <= 1, `record ${record}: ${path} holds ${fills}`);
        if (/^\/\d$/.test(path)) assert.equal(`/${fills[0] ?? path[1]}`, path, `record ${record}`);
      }
    }
  }
});

test("fsck says what a repair would cost, and undo takes a repair back", (t) => {
  const [image, undo] = ["disk.img", "disk.undo"].map((name) => join(scratch(t), name));
  pintosfs("mkfs", image, "4M");
  assert.equal(tryPintosfs(["cp", "-", `${image}:/file`], { input: noise(50_000) }).status, 0);
  const [{ block }] = JSON.parse(pintosfs("inspect", image, "/file", "--json")).pointers;
  run("dd", [`of=${image}`, "bs=4096", `seek=${block}`, "conv=notrunc"], { input: "damage" });
  const damaged = files.readFileSync(image);
  assert.match(tryPintosfs(["fsck", image]).stdout, /would move \/file to .*, damaged/);
  assert.equal(tryPintosfs(["fsck", image, "--repair", "--undo", undo]).status, 1);
  pintosfs("undo", undo, image);
  assert.ok(files.readFileSync(image).equals(damaged));

  assert.equal(tryPintosfs(["fsck", image, "--repair", "--undo", `${undo}2`]).status, 1);
  pintosfs("mkdir", `${image}:/later`);
  assertRefused(tryPintosfs(["undo", `${undo}2`, image]), /--force/);
});
