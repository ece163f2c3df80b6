import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { identify } from "../../dist/foreign/identify.js";
import { tablesOf } from "../../dist/foreign/partitions.js";
import { signaturesFor } from "../../dist/foreign/signatures.js";
import { runAlone } from "../../dist/threads/thread.js";
import { deviceOver } from "../support/buffer-device.js";
import { attempt, pintosfs, run } from "../support/mounts.js";
import { MIB, randomFor, scratch, test, testEachProfile } from "../support/test.js";

const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
const identified = (bytes) => runAlone(identify(deviceOver(bytes)));
const blkid = (image) =>
  attempt("blkid", ["-p", "-o", "value", "-s", "TYPE", image], { env }).stdout.trim();

/** A command that makes `disk`, what blkid calls that, what we do, and the MiB that it needs. */
const MADE = [
  ["mkfs.ext2 -q -b 1024 disk", "ext2", /ext2/],
  ["mkfs.ext4 -q -b 4096 disk", "ext4", /ext4/, 16],
  ["mkfs.minix -1 disk", "minix", /Minix/],
  ["mkfs.minix -2 disk", "minix", /Minix/],
  ["mkfs.minix -3 disk", "minix", /Minix/],
  ["mkfs.cramfs tree disk", "cramfs", /cramfs/],
  ["mkswap -p 4096 disk", "swap", /swap/],
  ["mkswap -p 16384 disk", "swap", /swap/],
  ["mkswap -p 65536 disk", "swap", /swap/],
  ["mkfs.fat --mbr=n disk", "vfat", /a FAT/],
  ["mkfs.fat --mbr=n -F 32 disk", "vfat", /a FAT/, 40],
  ["mkfs.exfat disk", "exfat", /exFAT/],
  ["mkntfs -qFf disk", "ntfs", /NTFS/],
  ["mkfs.f2fs -q disk", "f2fs", /F2FS/, 64],
  ["mkfs.erofs disk tree", "erofs", /EROFS/],
  ["mkudffs disk", "udf", /UDF/],
  ["mkfs.btrfs -q --mixed disk", "btrfs", /btrfs/, 16],
];

test("what real programs make is named as blkid names it, and has no table", async (t) => {
  const cwd = scratch(t);
  const image = join(cwd, "disk");
  fs.mkdirSync(join(cwd, "tree"));
  fs.writeFileSync(join(cwd, "tree/file"), "text");
  for (const [line, type, name, size = 4] of MADE) {
    fs.writeFileSync(image, "");
    fs.truncateSync(image, size * MIB);
    const [command, ...args] = line.split(" ");
    run(command, args, { cwd, env });
    const bytes = fs.readFileSync(image);
    const found = await identified(bytes);
    assert.deepEqual([blkid(image), found?.isAtStart], [type, true], line);
    assert.match(found.what, name);
    assert.deepEqual(await runAlone(tablesOf(deviceOver(bytes))), [], line);
  }
});

test("a RAID superblock is found at either end, and only one of them is the start", async (t) => {
  const image = join(scratch(t), "disk");
  const size = 4 * MIB + 1536;
  for (const at of [0, 4096, 4 * MIB - 8192, 4 * MIB - 65536]) {
    const disk = Buffer.alloc(size);
    const version = at === 4 * MIB - 65536 ? 0 : 1;
    disk.writeUInt32LE(0xa92b4efc, at);
    disk.writeUInt32LE(version, at + 4);
    disk.writeUInt32LE(at / 512, at + 144);
    disk.writeUInt32LE(0xa92b4efc + version + at / 512, at + 216);
    fs.writeFileSync(image, disk);
    assert.equal(blkid(image), "linux_raid_member");
    const { what, isAtStart } = await identified(disk);
    assert.deepEqual([what, isAtStart], ["a member of a RAID array", at < MIB]);
  }
});

test("noise matches no signature more often than once in a billion times", () => {
  for (const { what, places, marks } of signaturesFor(64 * MIB)) {
    const chance = Object.values(marks)
      .map((choices) => [choices].flat().reduce((sum, mark) => sum + 256 ** -mark.length, 0))
      .reduce((product, one) => product * one, places.length);
    assert.ok(chance < 1e-9, `${what}: ${chance}`);
  }
});

testEachProfile("a volume that lost its first block is nothing foreign", async (t, profile) => {
  const [random, image] = [randomFor(t), join(scratch(t), "disk")];
  pintosfs("mkfs", image, "--size", "4M", "--profile", profile);
  const bytes = fs.readFileSync(image);
  const blockSize = profile === "pintos" ? 512 : 4096;
  assert.equal(await identified(bytes.fill(0, 0, blockSize)), undefined);
  for (let round = 0; round < 100; round++) {
    random.bytes(blockSize).copy(bytes);
    // The short magic numbers of gzip and of an MBR, and ext4's if it falls in the block.
    bytes.write("\x1f\x8b", 0, "latin1");
    bytes.write("\x55\xaa", 510, "latin1");
    if (blockSize > 1080) bytes.write("\x53\xef", 1080, "latin1");
    assert.equal(await identified(bytes), undefined);
  }
});
