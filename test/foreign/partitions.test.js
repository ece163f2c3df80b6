import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { tablesOf } from "../../dist/foreign/partitions.js";
import { runAlone } from "../../dist/threads/thread.js";
import { deviceOver } from "../support/buffer-device.js";
import { mountTest, run } from "../support/mounts.js";
import { defer, MIB, randomFor, SCALE, scratch, test } from "../support/test.js";

const SIZE = 8 * MIB;
const [LINUX, EXTENDED, PROTECTIVE] = [0x83, 0x05, 0xee];

const read = (disk, sectorSize) => runAlone(tablesOf(deviceOver(disk), sectorSize));
const sorted = (extents) => extents.toSorted((a, b) => a.offset - b.offset);
const inBytes = (sectorSize, ...runs) =>
  runs.map(([first, count = 1]) => ({ offset: first * sectorSize, size: count * sectorSize }));

/** Writes an MBR, or a link of a chain. An entry is a type, a first sector and a count. */
function writeEntries(disk, offset, entries) {
  for (const [index, [type = 0, first = 0, count = 0]] of entries.entries()) {
    const at = offset + 446 + 16 * index;
    disk[at + 4] = type;
    disk.writeUInt32LE(first, at + 8);
    disk.writeUInt32LE(count, at + 12);
  }
  disk.writeUInt16LE(0xaa55, offset + 510);
  return disk;
}

/** A script for sfdisk, with partitions of random sizes and gaps. */
function randomScript({ below, pick, shuffled }, label, sectorSize) {
  const unit = SIZE / sectorSize / 64;
  const line = (slot) => `start=${slot * unit + 2 + below(9)}, size=${1 + below(unit - 12)}`;
  const slots = (first, count, most) =>
    shuffled(Array.from({ length: count }, (_, index) => first + index)).slice(0, 1 + below(most));
  if (label === "gpt")
    return ["label: gpt", `first-lba: ${2 * unit}`, `table-length: ${pick([32, 128, 400])}`]
      .concat(slots(2, 56, 20).map(line))
      .join("\n");
  const extended = `start=${16 * unit}, size=${40 * unit}, type=${pick(["5", "f", "85"])}`;
  const logical = slots(17, 38, 10).sort((a, b) => a - b);
  return ["label: dos", ...slots(1, 14, 3).map(line), extended, ...logical.map(line)].join("\n");
}

/** A loop device, through which the system's programs see a disk with sectors of that size. */
function loopDisk(t, sectorSize) {
  const image = join(scratch(t), "disk");
  fs.writeFileSync(image, Buffer.alloc(SIZE));
  const loop = run("losetup", ["--find", "--show", "--sector-size", `${sectorSize}`, image]).trim();
  defer(t, () => run("losetup", ["--detach", loop]));
  return {
    partition(script) {
      fs.writeFileSync(loop, Buffer.alloc(SIZE));
      run("sfdisk", ["--quiet", "--no-reread", "--no-tell-kernel", loop], { input: `${script}\n` });
      const { partitions } = JSON.parse(run("sfdisk", ["--json", loop])).partitiontable;
      const runs = partitions
        .filter(({ type }) => !["5", "f", "85"].includes(type))
        .map(({ start, size }) => [start, size]);
      return { disk: fs.readFileSync(loop), partitions: sorted(inBytes(sectorSize, ...runs)) };
    },
    /** What partx, and so libblkid, finds. It counts in units of 512 bytes on any disk. */
    partx(disk) {
      fs.writeFileSync(loop, disk);
      const runs = run("partx", ["--raw", "--noheadings", "-o", "START,SECTORS,TYPE", loop])
        .split("\n")
        .filter((line) => line && !/ 0x(5|f|85)$/.test(line))
        .map((line) => line.split(" ", 2).map(Number));
      return sorted(inBytes(512, ...runs));
    },
  };
}

/** Changes a GPT header, and makes its checksum good again. */
function editHeader(disk, offset, edit) {
  const header = disk.subarray(offset, offset + 92);
  edit(header);
  header.writeUInt32LE(0, 16);
  header.writeUInt32LE(crc32(header), 16);
}

for (const sectorSize of [512, 1024, 2048, 4096]) {
  mountTest(`tables of ${sectorSize}-byte sectors read as in sfdisk and partx`, async (t) => {
    const [random, loop] = [randomFor(t), loopDisk(t, sectorSize)];
    for (let round = 0; round < 4 * SCALE; round++) {
      const [label, kind] = round % 2 ? ["gpt", "GPT"] : ["dos", "MBR"];
      const { disk, partitions } = loop.partition(randomScript(random, label, sectorSize));
      const [table, ...others] = await read(disk, sectorSize);
      assert.deepEqual([table.kind, table.sectorSize, others], [kind, sectorSize, []]);
      assert.deepEqual(sorted(table.partitions), partitions);
      assert.deepEqual(loop.partx(disk), partitions);
      if (kind === "GPT" || sectorSize % 4096 === 0 || sectorSize === 512)
        assert.deepEqual(
          (await read(disk)).find((one) => one.sectorSize === sectorSize),
          table,
        );

      // All that sfdisk wrote is reserved, and no partition is.
      for (const { offset, size } of table.partitions) disk.fill(1, offset, offset + size);
      for (const { offset, size } of table.reserved) disk.fill(0, offset, offset + size);
      const expected = Buffer.alloc(SIZE);
      for (const { offset, size } of partitions) expected.fill(1, offset, offset + size);
      assert.ok(disk.equals(expected));
    }
  });
}

for (const sectorSize of [512, 4096]) {
  mountTest(`a GPT is read wherever a copy of it is whole (${sectorSize})`, async (t) => {
    const loop = loopDisk(t, sectorSize);
    const { disk, partitions } = loop.partition(
      `label: gpt\nfirst-lba: ${(2 * MIB) / sectorSize}\n,1MiB\n,2MiB`,
    );
    const [primary, array, backup] = [sectorSize, 2 * sectorSize, SIZE - sectorSize];
    const changes = {
      "entries 1 MiB in"(copy) {
        copy.copyWithin(MIB, array, array + 16384).fill(7, array, array + 16384);
        editHeader(copy, primary, (header) => header.writeUInt32LE(MIB / sectorSize, 72));
        copy.fill(0, backup);
      },
      "a damaged primary header": (copy) => copy[primary + 40]++,
      "damaged primary entries": (copy) => copy[array + 32]++,
      "a damaged backup": (copy) => copy[backup + 40]++,
      "a huge array": (copy) => editHeader(copy, primary, (header) => header.fill(255, 80, 84)),
      "an array far away": (copy) => editHeader(copy, primary, (header) => header.fill(99, 72, 80)),
      "a hybrid MBR": (copy) =>
        writeEntries(copy, 0, [
          [LINUX, 600, 9],
          [PROTECTIVE, 1, 99],
        ]),
    };
    const [whole] = await read(disk);
    for (const [name, change] of Object.entries(changes)) {
      const copy = Buffer.from(disk);
      change(copy);
      assert.deepEqual(loop.partx(copy), partitions, name);
      const grown = Buffer.concat([copy], 2 * SIZE);
      for (const [table] of [await read(copy), await read(copy, 512), await read(grown)]) {
        assert.deepEqual([table.sectorSize, table.partitions], [sectorSize, partitions], name);
        for (const at of [0, primary, backup - 1, backup])
          assert.ok(table.reserved.some(({ offset, size }) => at >= offset && at < offset + size));
      }
    }
    const changed = async (change) => (await read(change(Buffer.from(disk))))[0];
    assert.deepEqual(await changed((copy) => copy.fill(0, 0, 512)), whole);
    assert.deepEqual((await changed((copy) => copy.subarray(0, 6 * MIB))).partitions, partitions);
    const lost = await changed((copy) => copy.fill(0, primary));
    assert.deepEqual([lost.kind, lost.partitions], ["GPT", []]);
    // What remains of a GPT counts for nothing under a new MBR, or when only its backup is left.
    assert.equal((await changed((copy) => writeEntries(copy, 0, [[LINUX, 9, 9]]))).kind, "MBR");
    assert.equal(await changed((copy) => copy.fill(0, 0, MIB)), undefined);
  });

  mountTest(`a chain may have empty links, full links and a loop (${sectorSize})`, async (t) => {
    const disk = Buffer.alloc(SIZE);
    const link = (sector, ...entries) => writeEntries(disk, sector * sectorSize, entries);
    link(0, [], [EXTENDED, 100, 900], [LINUX, 1000, 24]);
    link(100, [], [EXTENDED, 100, 100]);
    link(200, [EXTENDED, 300, 100], [LINUX, 10, 20]);
    link(400, [LINUX, 1, 9], [LINUX, 10, 10], [LINUX, 20, 30], [0x0f, 200, 50]);
    link(300, [LINUX, 5, 5], [EXTENDED, 100, 100], [LINUX, 40, 11], [LINUX, 9999, 9999]);
    const [{ partitions, reserved }] = await read(disk, sectorSize);
    const expected = [
      [210, 20],
      [305, 5],
      [401, 9],
      [410, 10],
      [420, 30],
      [1000, 24],
    ];
    assert.deepEqual(sorted(partitions), inBytes(sectorSize, ...expected));
    // Linux follows a link that leads backwards, but not every release of libblkid does.
    const ahead = (extents) => extents.filter(({ offset }) => offset !== 305 * sectorSize);
    assert.deepEqual(ahead(sorted(partitions)), ahead(loopDisk(t, sectorSize).partx(disk)));
    assert.deepEqual(reserved, inBytes(sectorSize, [0], [100], [200], [400], [300]));
  });
}

test("an MBR in a file is clipped, and also read for large sectors if it then fits", async () => {
  const readingsFor = async (count) =>
    (await read(writeEntries(Buffer.alloc(SIZE), 0, [[LINUX, 1024, count]]))).map(
      ({ partitions }) => partitions,
    );
  const both = [inBytes(512, [1024, 1024]), inBytes(4096, [1024, 1024])];
  assert.deepEqual(await readingsFor(1024), both);
  assert.deepEqual(await readingsFor(1025), [inBytes(512, [1024, 1025])]);
  assert.deepEqual(await readingsFor(2 ** 31), [inBytes(512, [1024, SIZE / 512 - 1024])]);
});

test("code that lies where the entries would is not a table", async () => {
  const disk = writeEntries(Buffer.alloc(SIZE), 0, []);
  disk.write("Press any key to try again, or remove the disk and start anew", 446);
  assert.deepEqual(await read(disk), []);
});

test("garbage is read without an error, and gives nothing outside the device", async (t) => {
  const { below, bytes, pick } = randomFor(t);
  const number = () => pick([0, 1, below(16), below(16), below(2 ** 32), 2 ** 32 - 1]);
  const entry = () => [pick([0, LINUX, EXTENDED, EXTENDED]), number(), number()];
  const kinds = new Set();
  for (let round = 0; round < 500 * SCALE; round++) {
    const disk = bytes(16 * 512);
    for (let at = 0; at < disk.length; at += 512)
      writeEntries(disk.fill(0, at + 446, at + 510), at, Array.from({ length: 4 }, entry));
    if (round % 2) {
      writeEntries(disk, 0, [[PROTECTIVE, 1, number()]]);
      editHeader(disk, 512, (header) => {
        for (let at = 32; at < 92; at += 4) header.writeUInt32LE(number(), at);
        header.write("EFI PART\0\0\x01\0\x5c\0\0\0", "latin1");
        header.writeBigUInt64LE(1n, 24);
        header.writeUInt32LE(pick([128, number()]), 84);
      });
    }
    const cut = disk.subarray(0, pick([disk.length, below(disk.length)]));
    for (const { kind, partitions, reserved } of await read(cut, pick([undefined, 512, 4096]))) {
      kinds.add(kind);
      for (const { offset, size } of [...partitions, ...reserved])
        assert.ok(offset >= 0 && size > 0 && offset + size <= cut.length);
    }
  }
  assert.equal(kinds.size, 2);
});
