import assert from "node:assert/strict";
import { DirectoryNode } from "../../dist/format/directory-node.js";
import { InodeFields } from "../../dist/format/inode.js";
import { SummaryFields } from "../../dist/format/summary.js";
import { sampleVolume } from "../support/sample.js";
import { test, testEachProfile } from "../support/test.js";
import { assertClean, blocksOf, fsck, newVolume, open, tamper } from "../support/volumes.js";

async function reportOf(device) {
  device.events = [];
  const { status, problems } = await fsck(device);
  assert.deepEqual([status, device.events], ["damaged", []]);
  return problems.map(({ path, message }) => `${path ?? ""}: ${message}`).join("\n");
}

async function repaired(device) {
  assert.equal((await fsck(device, { repair: true })).status, "repaired");
  await assertClean(device);
  return (await open(device)).fs;
}

testEachProfile(
  "one flipped bit, in each kind of block, is never returned as data and fsck names it",
  async (_, profile) => {
    const { device: original, layout, files, blocks } = await sampleVolume(profile);
    const [data] = blocks["/docs/deep/medium"].data;
    const kinds = {
      superblock: [0, 30, /the superblock, block 0/],
      "backup superblock": [layout.backupSuperblock, 30, /the backup superblock/],
      summary: [2, 1, /the summary.*block 2 fails/],
      "free map": [3, 100, /free map of group 0.*block 3 fails/],
      "checksum table": [
        layout.checksumBlock(data),
        layout.checksumOffset(data),
        /medium: block \d+, at byte 0/,
      ],
      root: [1, 300, /^\/: block 1 fails/],
      inode: [
        blocks["/docs/small"].inode,
        layout.blockSize - 1,
        /^\/(docs\/small|hard): block \d+ fails/,
      ],
      directory: [blocks["/wide"].data[1], 40, /^\/wide: block \d+ fails/],
      pointers: [blocks["/sparse"].pointers[1], 2, /^\/sparse: block \d+ fails/],
      attributes: [blocks["/tagged"].xattrs[0], 50, /^\/tagged: block \d+ fails/],
      "link target": [blocks["/long-link"].data[0], 9, /^\/long-link: block \d+, at byte 0 /],
      data: [
        data + 2,
        7,
        new RegExp(`^/docs/deep/medium: block ${data + 2}, at byte ${2 * layout.blockSize} `),
      ],
    };
    for (const [kind, [block, byte, expected]] of Object.entries(kinds)) {
      const device = original.fork();
      await tamper(device, block, (bytes) => bytes.writeUInt8(bytes[byte] ^ 0x10, byte), {
        reseal: false,
      });
      const opened = await open(device.fork(), { readOnly: true }).catch((error) =>
        assert.match(error.message, /fsck --repair/),
      );
      let readable = 0;
      for (const [path, bytes] of opened ? files : []) {
        const found = await opened.fs
          .readFile(path)
          .catch((error) => assert.equal(error.code, "EIO"));
        if (found) assert.deepEqual(found, bytes, kind);
        readable += Number(found !== undefined);
      }
      assert.equal(!opened, ["superblock", "summary", "root"].includes(kind), kind);
      if (opened) assert.ok(readable >= (kind === "directory" ? 3 : files.size - 1), kind);
      assert.match(await reportOf(device), expected, kind);

      const fs = await repaired(device);
      const survivors = [];
      for (const name of await fs.readdir("/", { recursive: true })) {
        const stats = await fs.lstat(name);
        if (stats.isFile() && stats.size < 1e6) survivors.push(await fs.readFile(name));
      }
      const lost = [...files]
        .filter(([, bytes]) => !survivors.some((found) => found.equals(bytes)))
        .map(([path]) => path);
      assert.deepEqual(lost, [], kind);
      await fs.stat("/docs/deep/medium");
    }
  },
);

test("each broken rule of the structure is reported by path, and repaired", async () => {
  const { device: original, layout, shape, blocks, files } = await sampleVolume("standard");
  const inode = (path, changes) => [
    blocks[path].inode,
    (data) => InodeFields.write(data, 0, { ...InodeFields.read(data, 0), ...changes }),
  ];
  const summary = (changes) => [
    2,
    (data) => SummaryFields.write(data, 0, { ...SummaryFields.read(data, 0), ...changes }),
  ];
  const entries = (path, change) => [
    blocks[path].inode,
    (data) =>
      DirectoryNode.write(
        data.subarray(shape.bodyAt),
        0,
        new DirectoryNode(data.subarray(shape.bodyAt)).entries().flatMap(change),
      ),
  ];
  const entry = (path, name, changes) =>
    entries(path, (found) => (`${found.name}` === name ? { ...found, ...changes } : found));
  const pointer = (path, target) => [
    blocks[path].inode,
    (data) => data.writeUInt32LE(target, shape.bodyAt),
  ];
  const medium = "/docs/deep/medium";
  const cases = [
    [inode("/docs/small", { links: 5 }), /: has 2 names, but counts 5/],
    [inode("/docs", { links: 7 }), /^\/docs: should have 3 links/],
    [inode(medium, { blocks: 2 }), /medium: has 6 blocks, but counts 2/],
    [inode(medium, { flags: 2 }), /the orphan list does not hold just the orphans/],
    [summary({ firstOrphan: blocks["/tagged"].inode }), /orphan list/],
    [summary({ usedBlocks: 3 }), /gives usedBlocks as 3/],
    [entry("/docs/deep", "..", { target: 1 }), /^\/docs\/deep: has a missing or wrong "\.\."/],
    [entry("/docs", ".", { target: 1 }), /^\/docs: has a missing or wrong "\."/],
    [
      entry("/docs/deep", "medium", { target: blocks["/docs"].inode, type: 0o40000 }),
      /medium: is a second name for a directory, or a cycle/,
    ],
    [entry("/docs/deep", "medium", { key: 2 ** 40 }), /has "medium" under the wrong hash/],
    [
      entry("/docs/deep", "medium", { name: Buffer.from("../up") }),
      /impossible or repeated name "\.\.\/up"/,
    ],
    [
      entries("/", (found) => (`${found.name}` === "docs" ? [] : found)),
      /lost inode \d+\): is in no directory/,
    ],
    [
      [blocks["/wide"].data[0], (data) => data.writeUInt32LE(2, 4 + 6)],
      /^\/wide: has an index that does not lead/,
    ],
    [pointer("/sparse", blocks["/tagged"].xattrs[0]), /claimed twice/],
    [
      pointer("/sparse", layout.blockCount),
      /^\/sparse: block \d+ is pointed to, but cannot hold data/,
    ],
    [
      [3, (bits) => bits.fill(0, blocks[medium].data[0] >> 3)],
      /the free map in block 3 does not match/,
    ],
    [[3, (bits) => bits.fill(1, 120, 121)], /the free map in block 3 does not match/],
  ];
  for (const [[block, edit], expected] of cases) {
    const device = original.fork();
    await tamper(device, block, edit);
    assert.match(await reportOf(device), expected);
    const fs = await repaired(device);
    const paths = (await fs.readdir("/", { recursive: true })).filter((path) =>
      /(^|\/)medium$|#\d+$/.test(path),
    );
    const found = await Promise.all(
      paths.map((path) => fs.readFile(path).catch(() => Buffer.alloc(0))),
    );
    assert.ok(
      found.some((bytes) => bytes.equals(files.get(medium))),
      `${expected}`,
    );
  }
});

test("a repair of a clean volume writes nothing", async () => {
  const { device } = await sampleVolume("pintos");
  device.events = [];
  assert.deepEqual([(await fsck(device, { repair: true })).status, device.events], ["clean", []]);
});

test("of two files that look sound and share a block, the owner keeps it", async () => {
  for (const [thief, owner] of ["ab", "ba"]) {
    const volume = await newVolume("standard");
    for (const name of "ab") await volume.fs.writeFile(name, Buffer.alloc(3 * 4096, name));
    const [stolen] = (await blocksOf(volume, owner)).data;
    const { inode } = await blocksOf(volume, thief);
    await volume.fs.close();
    const { bodyAt } = volume.disk.shape;
    await tamper(volume.device, inode, (data) => data.writeUInt32LE(stolen, bodyAt + 8));
    assert.equal(await reportOf(volume.device), `/${thief}: block ${stolen} is claimed twice`);
    const fs = await repaired(volume.device);
    assert.deepEqual(await fs.readFile(owner), Buffer.alloc(3 * 4096, owner));
  }
});

test("a check reads each block of data once, in order, and no unwritten one", async () => {
  const volume = await newVolume("standard");
  const { fs, device } = volume;
  for (const name of "abcdefgh") await fs.writeFile(name, Buffer.alloc(20 * 4096, name));
  const data = [];
  for (const name of "abcdefgh") data.push(...(await blocksOf(volume, name)).data);
  await fs.writeFile("reserved", "");
  await volume.volume.run(volume.volume.files.reserve((await fs.stat("reserved")).ino, 0, 40960));
  const watched = new Set([...data, ...(await blocksOf(volume, "reserved")).data]);
  assert.equal(watched.size, 170);
  await fs.close();
  const read = [];
  device.before = ({ block, count }) => {
    for (let at = block; at < block + count; at++) if (watched.has(at)) read.push(at);
  };
  await assertClean(device);
  assert.deepEqual(read, data);
});
