/** Whatever may be in a writer's way, and the names under which a volume may be reached. */
import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { mkfs, openImage } from "../../dist/index.js";
import {
  assertRefused,
  mounted,
  mountTest,
  newImage,
  pintosfs,
  REPOSITORY,
  run,
  start,
  tryPintosfs,
  unmountAfter,
} from "../support/mounts.js";
import {
  exportOverNbd,
  hashOf,
  loopDevice,
  pintosfsLater,
  serve,
  succeeds,
} from "../support/stores.js";
import { defer, MIB, noise, scratch, test } from "../support/test.js";

function overwrite(file, bytes, position) {
  const fd = fs.openSync(file, "r+");
  fs.writeSync(fd, bytes, 0, bytes.length, position);
  fs.closeSync(fd);
}

/** A volume of 8 MiB that has been repaired, and the file that would undo that. */
async function repaired(t, offset) {
  const home = scratch(t);
  const [image, undo, file] = ["disk.img", "disk.undo", "file"].map((name) => join(home, name));
  fs.writeFileSync(file, "text");
  await mkfs(image, { size: "8M", offset });
  overwrite(image, noise(4096), offset + 2 * 4096);
  assert.equal(tryPintosfs(["fsck", "-y", image, "-z", undo, `--offset=${offset}`]).status, 1);
  return { image, undo, file, offset };
}

/** Each returns the name to write to, if that is another, and what a refusal must say. */
const OBSTACLES = {
  async "our mount"(t, { image }) {
    await serve(t, image, "-o", "noatime");
    return { says: /is in use, mounted on/ };
  },
  "another filesystem"(_, { image }) {
    run("mke2fs", ["-qF", "-t", "ext4", "-E", "nodiscard", "-O", "^has_journal", image]);
    return { says: /an ext2, ext3 or ext4 filesystem/ };
  },
  "a loop device"(t, { image }) {
    return { says: new RegExp(`is in use by ${loopDevice(t, image)};`) };
  },
  async "a neighbour"(_, { image }) {
    await mkfs(image, { size: "8M", offset: "9M" });
    return { says: /and then another volume at byte 9437184/, spared: 9 * MIB };
  },
  async "another machine"(t, { image }) {
    const attach = await exportOverNbd(t, image);
    await serve(t, await attach(), "-o", "noatime");
    return { image: await attach(), says: /is in use by host/ };
  },
};

const COMMANDS = {
  mkfs: ({ image }) => ["mkfs", image, "--size", "8M"],
  "mkfs --force": ({ image, offset }) => ["mkfs", image, "-F", "-s", offset ? "12M" : "8M"],
  mount: ({ image, directory }) => ["mount", image, directory],
  "fsck --repair": ({ image }) => ["fsck", image, "--repair"],
  undo: ({ image, undo }) => ["undo", undo, image, "--force"],
  resize: ({ image }) => ["resize", image, "+4M"],
  trim: ({ image }) => ["trim", image],
  "snapshot create": ({ image }) => ["snapshot", "create", image, "s"],
  "snapshot restore": ({ image }) => ["snapshot", "restore", image, "s"],
  "snapshot delete": ({ image }) => ["snapshot", "delete", image, "s"],
  cp: ({ image, file }) => ["cp", file, `${image}:/`],
  mv: ({ image, file }) => ["mv", file, `${image}:/`],
  mkdir: ({ image }) => ["mkdir", `${image}:/new`],
  rm: ({ image }) => ["rm", "-f", `${image}:/old`],
};

async function carryOut(name, setting) {
  if (name !== "openImage") {
    const offset = setting.offset ? [`--offset=${setting.offset}`] : [];
    const result = await pintosfsLater(...COMMANDS[name](setting), ...offset);
    if (name === "mount" && result.status === 0) await succeeds("umount", setting.directory);
    return result;
  }
  return openImage(setting.image, setting).then(
    (volume) => volume.close().then(() => ({ status: 0 })),
    ({ message }) => ({ status: 1, stderr: `pintosfs: ${message}\n` }),
  );
}

function manualTable() {
  const manual = fs.readFileSync(join(REPOSITORY, "docs/sharing.md"), "utf8");
  const [head, , ...rows] = /^\| command \|.*?\n\n/ms.exec(manual)[0].trim().split("\n");
  const cells = (row) => row.split(/ *\| */).slice(1, -1);
  const outcomes = rows
    .map(cells)
    .flatMap(([names, ...rest]) => names.match(/(?<=`)\w[^`]*(?=`)/g).map((name) => [name, rest]));
  return { obstacles: cells(head).slice(1), outcomes };
}

const { obstacles, outcomes } = manualTable();

test("the manual's table has every command that writes, and everything in its way", () => {
  assert.deepEqual(obstacles, Object.keys(OBSTACLES));
  assert.deepEqual(
    outcomes.map(([name]) => name).sort(),
    [...Object.keys(COMMANDS), "openImage"].sort(),
  );
});

for (const [column, obstacle] of obstacles.entries()) {
  mountTest(`each command meets ${obstacle} as the manual says`, async (t) => {
    const made = await repaired(t, obstacle === "a neighbour" ? MIB : 0);
    const directory = scratch(t);
    unmountAfter(t, directory);
    const { says, spared, ...rest } = await OBSTACLES[obstacle](t, made);
    const setting = { ...made, ...rest, directory };
    // Another machine renews its lease meanwhile, in the backup superblock's sector.
    const lease = (36 + 128) * 4096 + 384;
    const hash = (from) => {
      const bytes = fs.readFileSync(made.image);
      if (obstacle === "another machine") bytes.fill(0, lease, lease + 108);
      return hashOf(bytes.subarray(from));
    };
    // Those that harm the volume, or end it or its snapshot, come last.
    const isLast = ([name, cells]) =>
      Number(/^(undo|mkfs|snapshot delete)/.test(name) && cells[column] !== "refused");
    for (const [name, cells] of outcomes.toSorted((a, b) => isLast(a) - isLast(b))) {
      const outcome = cells[column];
      const [whole, others] = [hash(0), hash(spared)];
      const result = await carryOut(name, setting);
      if (outcome === "refused") {
        const cause = name === "mkfs" ? new RegExp(`${says.source}|already holds`) : says;
        assertRefused(result, cause, name.startsWith("fsck") ? 8 : 1);
        assert.equal(hash(0), whole, name);
        assert.ok(fs.existsSync(made.file) || spared, name);
      } else {
        assert.match(outcome, /^(erases it|asks the mount|leaves it alone)$/);
        assert.equal(result.status, 0, `${name}: ${result.stderr}`);
        if (outcome === "leaves it alone") assert.equal(hash(spared), others, name);
        if (outcome === "erases it") assert.match(pintosfs("fsck", made.image), /: clean/);
      }
    }
  });
}

mountTest("no command puts a plain file in the place of an image that is in use", async (t) => {
  const { image: source, file } = await repaired(t, 0);
  pintosfs("cp", file, `${source}:/`);
  for (const obstacle of ["our mount", "a loop device", "another machine", "mounted device"]) {
    let image = join(scratch(t), "victim.img");
    await mkfs(image, { size: "8M" });
    const head = () => hashOf(fs.readFileSync(image).subarray(0, 100_000));
    if (obstacle === "mounted device") image = loopDevice(t, image);
    await (OBSTACLES[obstacle] ?? OBSTACLES["our mount"])(t, { image });
    const before = head();
    const refusals = await Promise.all([
      pintosfsLater("tar", source, "-f", image),
      pintosfsLater("inspect", source, "--html", image),
      pintosfsLater("cp", `${source}:/file`, image),
    ]);
    for (const refusal of refusals) assertRefused(refusal, /in use/);
    assert.equal(head(), before);
  }
});

mountTest("a mount is found by what its image is, under any name", (t) => {
  const volume = mounted(t, { size: "32M", flags: ["-o", "fsname=other"] });
  const [renamed, link] = ["renamed.img", "link.img"].map((name) => join(volume.home, name));
  fs.writeFileSync(volume.path("in-old"), "");
  fs.renameSync(volume.image, renamed);
  fs.linkSync(renamed, link);
  pintosfs("mkfs", volume.image, "16M");
  pintosfs("resize", volume.image, "+64M");
  pintosfs("resize", link, "+8M");
  assert.deepEqual(
    [volume.image, renamed].map((file) => fs.statSync(file).size / MIB),
    [80, 40],
  );
  assertRefused(tryPintosfs(["umount", volume.image]), /is not mounted/);
  for (const name of [renamed, link, loopDevice(t, link)]) {
    assert.equal(pintosfs("ls", `${name}:/`), "in-old\n");
    assertRefused(tryPintosfs(["mkdir", `${name}:/new`]), /is in use, mounted on/);
  }
  pintosfs("umount", renamed);
  assert.match(pintosfs("fsck", renamed), /: clean/);
});

mountTest("a mount through a loop device is found by the file beneath, even renamed", (t) => {
  const file = join(scratch(t), "disk.img");
  run("truncate", ["-s", "24M", file]);
  const window = (offset) => loopDevice(t, file, "--offset", offset, "--sizelimit", "8M");
  const [first, second] = ["1M", "9M"].map((at) => mounted(t, { image: window(at), size: null }));
  fs.writeFileSync(first.path("first"), "");
  fs.writeFileSync(second.path("second"), "");
  const moved = `${file}.moved`;
  fs.renameSync(file, moved);
  assert.equal(pintosfs("ls", moved, "--offset", "9M"), "second\n");
  assertRefused(tryPintosfs(["mkdir", `${moved}:/new`, "--offset", "1M"]), /mounted on/);
  assertRefused(tryPintosfs(["mkfs", moved, "--force"]), /mounted on/);
  assertRefused(tryPintosfs(["mkfs", moved, "--force", "--offset", "4M"]), /in use/);
  pintosfs("mkfs", moved, "--offset", "17M");
  pintosfs("umount", moved, "--offset", "1M");
  second.finish();
});

mountTest("what the kernel or another program holds is refused", async (t) => {
  const volume = newImage(t, { size: "16M" });
  const holders = [
    ["flock", volume.image, "sh", "-c", "echo; exec cat"],
    // QEMU claims an image by this lock.
    [
      "perl",
      "-MFcntl",
      "-e",
      'open F, shift; fcntl F, F_SETLK, $l = pack "ssx4qqx8", F_RDLCK, 0, 101, 1; ' +
        'syswrite STDOUT, "\n"; <STDIN>',
      volume.image,
    ],
  ];
  for (const [command, ...args] of holders) {
    const holder = start(t, command, args, { stdio: "pipe" });
    await once(holder.stdout, "data");
    assertRefused(tryPintosfs(["mkdir", `${volume.image}:/a`]), /in use by another program/);
    holder.stdin.end();
    await holder.ended;
  }
  run("mkfs.ext4", ["-qF", volume.image]);
  run("mount", ["-o", "loop,ro", volume.image, volume.directory]);
  defer(t, () => run("umount", [volume.directory]));
  const second = loopDevice(t, volume.image);
  for (const name of [volume.image, second])
    assertRefused(tryPintosfs(["mkfs", name, "--force"]), /is in use by \/dev\/loop/);
});

test("a later signature outranks whichever of our superblocks it left", async (t) => {
  const image = join(scratch(t), "disk.img");
  const formats = {
    "a partitioned disk": () => run("sfdisk", ["-q", "--wipe=never", image], { input: ",\n" }),
    "a FAT filesystem": () => run("mkfs.fat", [image]),
    "swap space": () => {
      const first = fs.readFileSync(image).subarray(0, 1024);
      run("mkswap", [image]);
      overwrite(image, first, 0);
    },
  };
  for (const profile of ["standard", "pintos"]) {
    for (const [what, format] of Object.entries(formats)) {
      await mkfs(image, { size: "64M", profile, force: true });
      format();
      const before = hashOf(fs.readFileSync(image));
      assertRefused(tryPintosfs(["fsck", "-y", image]), new RegExp(`it is ${what}`), 8);
      await assert.rejects(openImage(image), new RegExp(`it is ${what}`));
      assert.equal(hashOf(fs.readFileSync(image)), before);
    }
  }
});

test("a volume that holds other filesystems' images is still repaired", async (t) => {
  const [image, inner] = ["disk.img", "inner"].map((name) => join(scratch(t), name));
  run("mkfs.ext4", ["-qF", inner, "2M"]);
  for (const profile of ["standard", "pintos"]) {
    await mkfs(image, { size: "8M", profile, force: true });
    pintosfs("cp", inner, `${image}:/`);
    overwrite(image, Buffer.alloc(512), 0);
    assert.equal(tryPintosfs(["fsck", "-y", image]).status, 1);
  }
});

test("undo refuses after any later write, and takes an earlier release's file", async (t) => {
  const writes = [
    (image) => ["resize", image, "9M"],
    (image) => ["trim", image],
    (image) => ["rm", "-f", `${image}:/nothing`],
  ];
  for (const write of writes) {
    const { image, undo } = await repaired(t, 0);
    pintosfs(...write(image));
    assertRefused(tryPintosfs(["undo", undo, image]), /has been written to since/);
  }
  const { image, undo } = await repaired(t, 0);
  const records = fs.readFileSync(undo);
  for (let at = 8; at < records.length; at += 528) {
    if (![0, 164 * 8].includes(records.readUInt32LE(at))) continue;
    records.writeUInt32LE(0x2144df1c, at + 8);
    records.writeUInt32LE(crc32(records.subarray(at, at + 524)), at + 524);
  }
  fs.writeFileSync(undo, records);
  fs.copyFileSync(image, `${image}.grown`);
  pintosfs("resize", `${image}.grown`, "9M");
  assertRefused(tryPintosfs(["undo", undo, `${image}.grown`]), /has been written to since/);
  pintosfs("undo", undo, image);
  assert.equal(tryPintosfs(["fsck", image]).status, 4);
});

mountTest("commands that grow one volume at once take turns, mounted or not", async (t) => {
  const volume = newImage(t, { size: "8M" });
  const growAtOnce = () =>
    Promise.all([1, 2, 4, 8].map((more) => succeeds("resize", volume.image, `+${more}M`)));
  await growAtOnce();
  volume.mount();
  await growAtOnce();
  volume.finish();
  assert.equal(JSON.parse(pintosfs("info", volume.image, "--json")).size, 38 * MIB);
});

mountTest("a new image's name is durable when mkfs returns", async (t) => {
  for (const flags of [[], ["--from", join(REPOSITORY, "bin")]]) {
    const host = join(scratch(t), "host.img");
    run("mkfs.ext4", ["-qF", "-O", "^has_journal", host, "32M"]);
    const directory = scratch(t);
    run("mount", ["-o", "loop", host, directory]);
    defer(t, () => run("umount", [directory]));
    pintosfs("mkfs", join(directory, "disk.img"), "2M", ...flags);
    // The file beneath has just what a power cut would leave.
    assert.match(run("debugfs", ["-c", "-R", "ls /", host]), /\bdisk\.img\s/);
  }
});
