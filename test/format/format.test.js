import assert from "node:assert/strict";
import { pathToFileURL } from "node:url";
import { crc32 } from "node:zlib";
import { crc32 as portableCrc32 } from "../../dist/encoding/crc32.js";
import { bytes, i64, struct, time, u8, u48 } from "../../dist/encoding/struct.js";
import { Layout, logSizeFor } from "../../dist/format/layout.js";
import { halfSipHash } from "../../dist/format/name-hash.js";
import { readSuperblock, writeSuperblock } from "../../dist/format/superblock.js";
import { adaptiveCrc32 } from "../../dist/host/crc32.js";
import { runAlone } from "../../dist/threads/thread.js";
import { REPOSITORY, run } from "../support/mounts.js";
import { noise, test } from "../support/test.js";
import { formatted, fsck, open } from "../support/volumes.js";

test("the name hash gives the published values of HalfSipHash-2-4", () => {
  const counting = (length) => Buffer.from(Array.from({ length }, (_, index) => index));
  assert.deepEqual(
    [0, 1, 4, 9].map((length) => halfSipHash(counting(8), counting(length))),
    [0x5b9f35a9, 0xb85a4727, 0x89466e2a, 0x79e706f8],
  );
});

test("a structure is little-endian, packed, and reads back what was written", () => {
  const Sample = struct({ small: u8, gap: 1, key: u48, signed: i64, when: time, text: bytes(3) });
  const value = {
    small: 255,
    key: 0xfedcba987654,
    signed: -2,
    when: { sec: -1, nsec: 5 },
    text: Buffer.from("ab\0"),
  };
  assert.equal(
    Sample.encode(value).toString("hex"),
    "ff00547698badcfefeffffffffffffffffffffffffffffff05000000616200",
  );
  assert.deepEqual(Sample.read(Sample.encode(value), 0), value);
});

test("the checksums of a long run are zlib's", () => {
  const blocks = Array.from({ length: 128 }, (_, index) => noise(4096, index + 1));
  const first = 2 ** 31 - 128;
  for (const sum of [adaptiveCrc32(), portableCrc32])
    assert.deepEqual(
      blocks.map((data, index) => sum(data, first + index)),
      blocks.map((data, index) => crc32(data, first + index)),
    );
});

test("the count of data blocks is right wherever a volume ends", () => {
  for (const count of [256, 4095, 4096, 4097, 4129, 4130, 9000]) {
    const layout = new Layout(512, count, logSizeFor(512, count));
    const data = Array.from({ length: count + 50 }, (_, block) => block).filter((block) =>
      layout.isData(block),
    );
    assert.equal(layout.dataBlocks, data.length, `${count} blocks`);
  }
});

test("what a later release adds is refused by name, or kept", async () => {
  const changed = async (changes) => {
    const device = await formatted("standard");
    await runAlone(
      writeSuperblock(device, { ...(await runAlone(readSuperblock(device))), ...changes }),
    );
    return device;
  };
  await assert.rejects(
    open(await changed({ version: 2 })),
    /format version 2, newer than version 1.*upgrade pintosfs/,
  );
  await assert.rejects(fsck(await changed({ version: 2 }), { repair: true }), /format version 2/);
  await assert.rejects(
    open(await changed({ incompatibleFeatures: 0x40 })),
    /incompatible features \(0x40\)/,
  );
  const readable = await changed({ readOnlyFeatures: 2 });
  await assert.rejects(open(readable), /read-only compatible features \(0x2\); open it read-only/);
  assert.deepEqual(await (await open(readable, { readOnly: true })).fs.readdir("/"), []);
  const compatible = await changed({ compatibleFeatures: 8 });
  await (await open(compatible)).fs.close();
  assert.equal((await runAlone(readSuperblock(compatible))).compatibleFeatures, 8);
});

test("where no code may be made from text, structures have the same bytes", () => {
  const script = `
    import { openMemory } from "${pathToFileURL(REPOSITORY)}/dist/index.js";
    import { InodeFields } from "${pathToFileURL(REPOSITORY)}/dist/format/inode.js";
    const { fs } = await openMemory();
    fs.writeFileSync("/a", "hello");
    const bytes = Buffer.from(process.argv[1], "hex");
    const inode = InodeFields.read(bytes, 0);
    console.log(fs.readFileSync("/a", "utf8"), inode, InodeFields.encode(inode).toString("hex"));`;
  const args = ["--input-type=module", "-e", script, noise(512, 1).toString("hex")];
  const said = run(process.execPath, ["--disallow-code-generation-from-strings", ...args]);
  assert.match(said, /^hello/);
  assert.equal(said, run(process.execPath, args));
});
