/** Images made from other images. */
import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { Volume } from "../../dist/core/volume.js";
import { ROOT_INODE } from "../../dist/format/layout.js";
import { PROFILES } from "../../dist/format/profiles.js";
import { systemEnvironment } from "../../dist/host/environment.js";
import { openGate } from "../../dist/host/image/gate.js";
import { mkfs, openImage } from "../../dist/index.js";
import { describeVolume } from "../../dist/tools/inspect/describe.js";
import {
  assertRefused,
  BIN,
  listing,
  mounted,
  mountTest,
  pintosfs,
  run,
  tryPintosfs,
  unmountAfter,
} from "../support/mounts.js";
import { KIB, MIB, noise, randomFor, scratch, test, testEachProfile } from "../support/test.js";
import { assertClean } from "../support/volumes.js";

const sh = (script, cwd) => run("sh", ["-ec", script], { cwd });

async function inVolume(image, use, access = "read") {
  const options = { environment: systemEnvironment(), readOnly: access === "read" };
  const volume = await Volume.open(await openGate(image, { access }), options);
  try {
    return await use(volume);
  } finally {
    await volume.run(volume.close());
  }
}

/** What `info` says of an image in which fsck finds nothing, and the blocks left for files. */
function checked(image) {
  return inVolume(image, async ({ disk }) => {
    await assertClean(disk.device);
    return { ...describeVolume(disk), available: disk.freeMap.available };
  });
}

async function inFiles(image, use, options) {
  const files = await openImage(image, options);
  return use(files).finally(() => files.close());
}

const textOf = (image, path) => inFiles(image, (files) => files.readFile(path, "latin1"));

/** A directory with old.img in it, whose /dir/file holds `contents`. */
async function workshop(t, contents = "kept") {
  const home = scratch(t);
  const [old, made] = [join(home, "old.img"), join(home, "new.img")];
  await mkfs(old, { size: "8M" });
  await inFiles(old, async (files) => {
    await files.mkdir("/dir");
    await files.writeFile("/dir/file", contents);
  });
  return { home, old, made };
}

/** Names of any length, with links, and files whose holes reach every level of pointers. */
async function plantTree(files, random) {
  const [directories, plain] = [[""], []];
  for (let index = 0; index < 250; index++) {
    const parent = directories[random.below(1 + random.below(directories.length))];
    const path = `${parent}/${index}${"n".repeat(random.pick([0, 9, random.below(240)]))}`;
    const kind = random.below(12);
    if (kind === 0) await files.mkdir(path).then(() => directories.push(path));
    else if (kind === 1) await files.symlink("t".repeat(1 + random.below(4095)), path);
    else if (kind === 2 && plain.length > 0) await files.link(random.pick(plain), path);
    else {
      const file = await files.open(path, "w");
      for (let pieces = random.below(4); pieces > 0; pieces--) {
        const bytes = random.bytes(1 + random.below(random.pick([400, 5000, 40_000])));
        const reach = index % 40 === 0 ? 16 * MIB : random.pick([1, 1, 4000, 200 * KIB]);
        const position = random.below(reach);
        await file.write(random.below(9) ? bytes : bytes.fill(0), 0, bytes.length, position);
      }
      if (random.below(8) === 0) await file.truncate(random.below(200 * KIB));
      await file.close();
      plain.push(path);
    }
  }
}

testEachProfile(
  "a copy of the least size is the same tree on a mount",
  async (t, profile) => {
    const old = mounted(t, { profile, size: "32M" });
    old.unmount();
    await inFiles(old.image, (files) => plantTree(files, randomFor(t)));
    old.mount();
    sh(
      `mkdir shared sealed; echo a > shared/early; setfacl -m u:7:rwx,d:g:8:rx shared
      chown 3:4 shared; chmod g+s shared; echo b > shared/late; chgrp 9 shared/late
      mkfifo fifo; mknod disk b 259 70000; touch "$(printf 'not\\377utf8')"
      echo c > program; chown 5:3000000 program; chmod 4751 program; setcap cap_kill+p program
      setfattr -n user.long -v ${"v".repeat(3000)} program; touch -d 1960-01-01T0:0:0.123456789 fifo
      fallocate -l 300K aside; echo d | dd of=aside bs=4K seek=9 conv=notrunc status=none
      echo e > beyond; fallocate -n -o 64K -l 64K beyond
      echo f | tee sealed/a > log; ln sealed/a sealed/b; chattr +i sealed/a sealed; chattr +a log
      chown 11:12 .; chmod 1750 .; setfattr -n user.root -v r .; chattr +dA .`,
      old.directory,
    );
    const [image, copy] = [join(old.home, "new.img"), join(old.home, "copy")];
    const made = tryPintosfs(["mkfs", image, "auto", "--from", old.image]);
    assert.deepEqual([made.status, made.stderr], [0, ""]);
    const info = await checked(image);
    assert.deepEqual([info.profile, info.available], [profile, 0]);

    fs.mkdirSync(copy);
    unmountAfter(t, copy);
    pintosfs("mount", image, copy, "-o", "ro");
    const details = "%P %y %m %U %G %n %T@ %l";
    assert.deepEqual(listing(copy, details), listing(old.directory, details));
    assert.equal(run("rsync", ["-nacHAXi", "--delete", `${old.directory}/`, copy]), "");
    const rest = `lsattr -d . sealed sealed/* log shared; stat -c '%u %g %a %y' .
      find . -type f -printf '%P %s %b\\n' | sort`;
    assert.equal(sh(rest, copy), sh(rest, old.directory));

    const refusal = tryPintosfs(["resize", old.directory, "20M"]);
    assertRefused(refusal, /`pintosfs mkfs smaller-disk.img --from \/\S+disk.img --size 20M`/);
  },
  mountTest,
);

testEachProfile("the least size is least to the block, in either profile", async (t, profile) => {
  const home = scratch(t);
  const [from, made] = [join(home, "old.img"), join(home, "new.img")];
  await mkfs(from, { size: "32M", profile });
  await inFiles(from, (files) => plantTree(files, randomFor(t)));
  for (const { name, blockSize } of Object.values(PROFILES)) {
    await mkfs(made, { from, profile: name, size: "auto" });
    const { size, available } = await checked(made);
    assert.equal(available, 0);
    fs.rmSync(made);
    const refusal = await mkfs(made, { from, profile: name, size: size - blockSize }).catch(String);
    const [, amount, unit] = /does not fit.*it needs .*; use --size (\d+)([BKM])/.exec(refusal);
    assert.equal(amount * { B: 1, K: KIB, M: MIB }[unit], size);
    assert.deepEqual(fs.readdirSync(home), ["old.img"]);
  }
});

test("a size at which the log would double still holds what a smaller one does", async (t) => {
  const home = scratch(t);
  const [from, made] = [join(home, "old.img"), join(home, "new.img")];
  await mkfs(from, { size: "4M", profile: "pintos" });
  await inFiles(from, (files) => files.writeFile("/file", noise(3850 * 512)));
  await mkfs(made, { from, size: 4096 * 512 });
  assert.ok((await checked(made)).available < 128);
});

test("the label, profile and size carry over unless given, and the UUID is new", async (t) => {
  const home = scratch(t);
  const [from, made] = [join(home, "old.tar"), join(home, "new.img")];
  await mkfs(from, { size: "3M", profile: "pintos", label: "née", rootOwner: "5:6" });
  const old = await checked(from);
  const copy = async (options) => {
    await mkfs(made, { from, ...options });
    const { label, profile, size, uuid } = await checked(made);
    const { uid } = await inFiles(made, (files) => files.stat("/"));
    fs.rmSync(made);
    return [label, profile, size, uuid === old.uuid, uid];
  };
  assert.deepEqual(await copy(), ["née", "pintos", 3 * MIB, false, 5]);
  const given = { label: "", profile: "standard", size: "2M", uuid: old.uuid, owner: "7:8" };
  assert.deepEqual(await copy(given), ["", "standard", 2 * MIB, true, 7]);
});

test("snapshots that are left out are named, and one can be copied in their place", async (t) => {
  const { old, made } = await workshop(t, "then");
  const snap = (name) => (volume) => volume.run(volume.snapshots.create(Buffer.from(name)));
  for (const name of ["monday", "a b"]) await inVolume(old, snap(name), "write");
  await inFiles(old, (files) => files.writeFile("/dir/file", "now"));

  const warned = once(process, "warning");
  await mkfs(made, { from: old });
  assert.match((await warned)[0].message, /left out the snapshots "monday", "a b" of .*old.img/);
  assert.equal(await textOf(made, "/dir/file"), "now");
  assert.deepEqual(await inVolume(made, ({ snapshots }) => snapshots.all), []);

  const copied = tryPintosfs(["mkfs", made, "-qF", "--from", `${old}:/.snapshots/monday`]);
  assertRefused(copied, /left out the snapshot "a b" of .*:\/.snapshots\/NAME/, 0);
  assert.equal(await textOf(made, "/dir/file"), "then");
  await checked(made);
});

test("a directory of an image can be the new root, and nothing else can", async (t) => {
  const { old, made } = await workshop(t);
  await assert.rejects(mkfs(made, { from: old, fromPath: "/dir/file" }), /file: not a directory/i);
  await assert.rejects(mkfs(made, { from: old, fromPath: "/none" }), /none: no such file/i);
  await mkfs(made, { from: old, fromPath: "/dir" });
  assert.equal(await textOf(made, "/file"), "kept");
});

test("crashed images of the first release are copied, and not written to", async (t) => {
  const home = scratch(t);
  for (const name of ["standard", "pintos", "features"]) {
    const [from, made] = [join(home, name), join(home, `${name}.img`)];
    const fixture = new URL(`../fixtures/v1-${name}.img.gz`, import.meta.url);
    const bytes = gunzipSync(fs.readFileSync(fixture));
    fs.writeFileSync(from, bytes, { mode: 0o444 });
    await mkfs(made, { from, size: "auto" });
    await checked(made);
    assert.ok(fs.readFileSync(from).equals(bytes));
    const names = (image) =>
      inFiles(image, (files) => files.readdir("/", { recursive: true }), { readOnly: true });
    assert.deepEqual((await names(made)).sort(), (await names(from)).sort());
  }
});

test("a tree that is deeper than any path is copied to its bottom", async (t) => {
  const home = scratch(t);
  const [from, made] = [join(home, "old.img"), join(home, "new.img")];
  await mkfs(from, { size: "4M", profile: "pintos" });
  function* dig({ filesys }) {
    const spec = { mode: 0o40755, uid: 0, gid: 0 };
    for (let depth = 0, at = ROOT_INODE; depth < 5000; depth++)
      at = (yield* filesys.create(at, Buffer.from("d"), spec)).number;
  }
  await inVolume(from, (volume) => volume.run(dig(volume)), "write");
  await mkfs(made, { from, size: "auto" });
  assert.equal(await inVolume(made, ({ disk }) => disk.summary.inodeCount), 5001);
});

test("an image is not copied onto itself, by any name", async (t) => {
  const { home, old } = await workshop(t);
  sh("ln old.img hard; ln -s old.img soft", home);
  for (const name of ["old.img", "hard", "soft"])
    await assert.rejects(mkfs(join(home, name), { from: old, force: true }), /the image itself/);
  assert.equal(await textOf(old, "/dir/file"), "kept");
});

test("damage stops the copy, and leaves the target as it was", async (t) => {
  const contents = noise(20_000);
  const { home, old, made } = await workshop(t, contents);
  const bytes = fs.readFileSync(old);
  for (let at = -1; bytes.includes(contents.subarray(8192, 8256), at + 1); bytes[at] ^= 1)
    at = bytes.indexOf(contents.subarray(8192, 8256), at + 1);
  fs.writeFileSync(old, bytes);
  const named = /old.img:\/dir\/file.*checksum.*pintosfs fsck/;
  await assert.rejects(mkfs(made, { from: old }), named);
  assert.deepEqual(fs.readdirSync(home), ["old.img"]);

  const disk = Buffer.alloc(4 * MIB).fill(1, MIB, MIB + 9);
  fs.writeFileSync(made, disk);
  await assert.rejects(mkfs(made, { from: old, offset: "1M", size: "2M", force: true }), named);
  assert.ok(fs.readFileSync(made).equals(disk));

  fs.writeFileSync(old, bytes.fill(0, 0, 512));
  await assert.rejects(mkfs(made, { from: old }), /damaged superblock.*fsck --repair/);
});

test("resize names a command that works as it stands, for a partition too", async (t) => {
  const home = scratch(t);
  const disk = join(home, "it's a disk");
  fs.writeFileSync(disk, Buffer.alloc(10 * MIB));
  run("sfdisk", ["-q", disk], { input: "2048,16384\n" });
  await mkfs(disk, { offset: "1M" });
  await inFiles(disk, (files) => files.writeFile("/file", "kept"), { offset: "1M" });
  await assert.rejects(mkfs(join(home, "new.img"), { from: disk }), /--from-offset.*1048576/);
  const refusal = tryPintosfs(["resize", disk, "1500K", "--offset", "1M"]);
  assertRefused(refusal, /can only grow/);
  sh(`'${process.execPath}' '${BIN}' ${/`pintosfs (.*)`/.exec(refusal.stderr)[1]}`, home);
  const smaller = join(home, "smaller-it's a disk");
  assert.equal(fs.statSync(smaller).size, 1500 * KIB);
  assert.equal(await textOf(smaller, "/file"), "kept");
});
