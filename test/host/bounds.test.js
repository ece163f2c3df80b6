/** Formatting and growing stay out of the neighbours, with a partition table and without. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { mkfs, openImage } from "../../dist/index.js";
import { assertRefused, mountTest, pintosfs, run, tryPintosfs } from "../support/mounts.js";
import { hashOf, loopDevice } from "../support/stores.js";
import { MIB, randomFor, SCALE, scratch, test } from "../support/test.js";

function blankDisk(t, size = "40M") {
  const disk = join(scratch(t), "disk.img");
  run("truncate", ["-s", size, disk]);
  return disk;
}

function outside(disk, from, to) {
  const bytes = fs.readFileSync(disk);
  return [hashOf(bytes.subarray(0, from)), hashOf(bytes.subarray(to))];
}

const sizeAt = (disk, offset) =>
  JSON.parse(pintosfs("info", disk, "--json", `--offset=${offset}`)).size;

mountTest("mkfs fills just the partition that sfdisk lists, by file and by device", async (t) => {
  const random = randomFor(t);
  for (let round = 0; round < 4 * SCALE; round++) {
    const [label, sector] = [round & 1 ? "gpt" : "dos", round & 2 ? 4096 : 512];
    const disk = blankDisk(t);
    const device = loopDevice(t, disk, "--sector-size", `${sector}`);
    const sizes = () => `,${2 + random.below(4)}M\n`;
    const extended = label === "dos" ? ",,Ex\n" : "";
    run("sfdisk", ["-q", "--no-reread", "--no-tell-kernel", device], {
      input: `label: ${label}\n${sizes()}${extended}${sizes()}${sizes()}${sizes()}`,
    });
    const { partitions } = JSON.parse(run("sfdisk", ["--json", device])).partitiontable;
    const { start, size } = random.pick(partitions.filter(({ type }) => type !== "5"));
    const [offset, end] = [start * sector, (start + size) * sector];
    const copy = `${disk}.copy`;
    fs.copyFileSync(disk, copy);
    const windowed = `${disk}.windowed`;
    fs.copyFileSync(disk, windowed);
    const before = outside(disk, offset, end);
    const window = loopDevice(t, windowed, "--offset", `${offset}`);
    for (const [file, name, at] of [
      [disk, device, offset],
      [copy, copy, offset],
      [windowed, window, 0],
    ]) {
      const format = (more) => mkfs(name, { force: true, offset: at || undefined, ...more });
      await assert.rejects(format({ size: end - offset + MIB }), /the partition in .* has only/);
      if (at) await assert.rejects(format({ offset: at + MIB }), /lies inside the partition/);
      await format();
      assert.equal(sizeAt(name, at), end - offset);
      assertRefused(tryPintosfs(["resize", name, "+1M", `--offset=${at}`]), /grow the partition/);
      assert.deepEqual(outside(file, offset, end), before);
    }
  }
});

test("a volume outside the partitions ends before the next, or before the table", async (t) => {
  const disk = blankDisk(t);
  run("sfdisk", ["-q", disk], { input: "label: gpt\n10M,10M\n" });
  await assert.rejects(mkfs(disk, { offset: 1024, force: true }), /inside the partition table/);
  for (const offset of ["2M", "30M"]) await mkfs(disk, { offset });
  assert.deepEqual([sizeAt(disk, "2M"), sizeAt(disk, "30M")], [8 * MIB, 10 * MIB - 20480]);
  assert.match(run("sfdisk", ["--verify", disk]), /No errors/);
});

test("a volume that reaches past its partition can only be read", async (t) => {
  const disk = blankDisk(t);
  await mkfs(disk, { offset: "1M", size: "20M" });
  run("sfdisk", ["-q", "--wipe-partitions=never", disk], { input: "1M,10M\n" });
  await assert.rejects(openImage(disk, { offset: "1M" }), /can only be read/);
  await (await openImage(disk, { offset: "1M", readOnly: true })).close();
});

/** Each is put at byte 12 MiB + 512 of a disk with no table, or at 12 MiB if it is not `common`. */
const NEIGHBOURS = {
  "another volume": { common: true, make: (file) => pintosfs("mkfs", file) },
  "an ext2": { common: true, make: (file) => run("mkfs.ext4", ["-qF", file]) },
  "a FAT": { common: true, make: (file) => run("mkfs.fat", [file]) },
  "swap space": { make: (file) => run("mkswap", [file]) },
};

for (const [what, { common, make }] of Object.entries(NEIGHBOURS)) {
  test(`with no table, nothing reaches into ${what}`, async (t) => {
    const [disk, neighbour] = [blankDisk(t), blankDisk(t, "8M")];
    const start = 12 * MIB + (common ? 512 : 0);
    make(neighbour);
    run("dd", [`if=${neighbour}`, `of=${disk}`, "bs=1M", `seek=${start}B`, "conv=notrunc,sparse"]);
    const refused = new RegExp(`and then ${what}.* at byte ${start}`);
    for (const offset of [0, MIB]) {
      run("dd", ["if=/dev/zero", `of=${disk}`, "bs=1M", "count=12", "conv=notrunc"]);
      await mkfs(disk, { offset, size: "4M" });
      await assert.rejects(mkfs(disk, { offset, size: "13M", force: true }), refused);
      assertRefused(tryPintosfs(["resize", disk, "13M", `--offset=${offset}`]), refused);
    }
    await mkfs(disk, { offset: 0, size: "1M" });
    await mkfs(disk, { offset: 0, force: true });
    await mkfs(disk, { offset: "1M", force: true });
    assert.deepEqual([sizeAt(disk, 0), sizeAt(disk, "1M")], [MIB, 11 * MIB]);
    for (const offset of ["2M", "15M"])
      await assert.rejects(mkfs(disk, { offset, size: "1M", force: true }), /lies inside/);
    await mkfs(disk, { offset: start + 8 * MIB, size: "1M" });
    run("cmp", ["-n", `${8 * MIB}`, "-i", `${start}:0`, disk, neighbour]);
  });
}

test("data of no known kind after a volume is a neighbour too", async (t) => {
  const disk = blankDisk(t);
  run("dd", [`of=${disk}`, "bs=1M", "seek=12", "conv=notrunc"], { input: "firmware" });
  const before = outside(disk, 0, 12 * MIB);
  await mkfs(disk, { offset: "1M", size: "4M" });
  assertRefused(tryPintosfs(["resize", disk, "12M", "--offset=1M"]), /other data at byte 12582912/);
  await mkfs(disk, { offset: "1M", force: true });
  assert.deepEqual([sizeAt(disk, "1M"), outside(disk, 0, 12 * MIB)], [11 * MIB, before]);
});
