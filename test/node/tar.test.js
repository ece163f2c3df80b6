/** Archives in and out, with GNU tar and bsdtar as the references. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { mkfs, openImage } from "../../dist/index.js";
import { base256, describeTree, END, growTree, member, records } from "../support/archives.js";
import {
  assertRefused,
  mountTest,
  pintosfs,
  run,
  tryPintosfs,
  unmountAfter,
} from "../support/mounts.js";
import { noise, randomFor, SEED, scratch, test } from "../support/test.js";

const env = { ...process.env, LC_ALL: "C.UTF-8" };
const GNU_UNPACK = [
  "-xp",
  "--numeric-owner",
  "--xattrs",
  "--xattrs-include=*",
  "--delay-directory-restore",
];

function workshop(t) {
  const cwd = scratch(t);
  const at = (name) => join(cwd, name);
  const warnings = [];
  const fill = (options) =>
    mkfs(at("disk.img"), {
      size: "auto",
      from: at("in"),
      force: true,
      onWarning: (text) => warnings.push(text),
      ...options,
    });
  return {
    at,
    warnings,
    fill,
    fillWith(parts, options) {
      fs.writeFileSync(at("in"), Buffer.concat(parts));
      return fill(options);
    },
    async read(use) {
      const volume = await openImage(at("disk.img"), { readOnly: true });
      try {
        return use(volume);
      } finally {
        await volume.close();
      }
    },
    unpack(program, flags, archive = "in") {
      const into = fs.mkdtempSync(at("unpacked"));
      run(program, [...flags, "-f", at(archive), "-C", into], { env });
      return describeTree(into);
    },
    describeImage() {
      fs.mkdirSync(at("mnt"));
      unmountAfter(t, at("mnt"));
      pintosfs("mount", at("disk.img"), at("mnt"), "-o", "ro");
      const lines = describeTree(at("mnt"));
      run("umount", [at("mnt")]);
      return lines;
    },
  };
}

const V7 = { name: 98, link: 98, ids: [0, 2_097_151], times: [0, 1e9, 2 ** 32] };
const USTAR = { ...V7, specials: true };
const GNU = { ...USTAR, name: 900, link: 300, ids: [0, 7, 4e9], times: [-1e9, 0, 1e9, 2 ** 33] };
const PAX = { ...GNU, times: [...GNU.times, -1.25, "1.000000001"], xattrs: ["a", "b=%25 \xff"] };
// bsdtar has its own idea of a fraction before 1970, and does not undo GNU's escapes in a name.
const BSD = { ...GNU, times: [0, 1e9, "1.000000001", 2 ** 33], xattrs: ["a"] };

for (const [index, [command, can]] of [
  ["tar --format=v7", V7],
  ["tar --format=ustar", USTAR],
  ["tar --format=oldgnu -S", GNU],
  ["tar --format=gnu -S --label=volume --incremental", GNU],
  ["tar --format=posix -S --sparse-version=0.0 --xattrs", PAX],
  ["tar --format=posix -S --sparse-version=0.1 --acls --pax-option=gid=77", PAX],
  ["tar --format=posix -S --acls --xattrs --label=volume", PAX],
  ["bsdtar --options=hdrcharset=BINARY --format=pax", BSD],
  ["bsdtar --format=gnutar", { ...GNU, times: V7.times }],
].entries()) {
  mountTest(`a random tree from \`${command}\` unpacks as with GNU tar`, async (t) => {
    const { at, fill, unpack, describeImage, warnings } = workshop(t);
    growTree(at("tree"), randomFor(t, 100 * SEED + index), can);
    const [program, ...flags] = command.split(" ");
    run(program, [...flags, "-cf", at("in"), "-C", at("tree"), "."], { env });
    await fill();
    // With --acls, GNU tar drops the lists that an archive has only as attributes.
    const acls = flags.includes("--xattrs") ? [] : ["--acls"];
    assert.deepEqual(describeImage(), unpack("tar", [...GNU_UNPACK, ...acls]));
    assert.deepEqual(warnings, []);
  });
}

for (const [program, flags, can] of [
  ["tar", [...GNU_UNPACK, "--acls"], PAX],
  ["bsdtar", ["-xp", "--numeric-owner"], BSD],
]) {
  mountTest(`${program} gets a random tree back from \`pintosfs tar\``, async (t) => {
    const { at, fill, unpack } = workshop(t);
    growTree(at("tree"), randomFor(t), can);
    await fill({ from: at("tree") });
    pintosfs("tar", at("disk.img"), "-f", at("out"));
    assert.deepEqual(unpack(program, flags, "out"), describeTree(at("tree")));
  });
}

mountTest("members that programs seldom write unpack as with GNU tar", async (t) => {
  const { fillWith, unpack, describeImage, warnings } = workshop(t);
  await fillWith([
    member("BZh9 is no mark here", { data: "text" }),
    member("contiguous", { flag: "7", data: "text" }),
    member("unknown", { flag: "Q", data: "text" }),
    member("old directory/", { flag: "\0" }),
    member("sized directory/", { flag: "5", size: 600 }),
    member("signed \xff\xff", { isSigned: true }),
    member("wide", {
      uid: base256(3e9, 8),
      mtime: base256(-5, 12),
      size: base256(1, 12),
      data: "1",
    }),
    member("spaced", { mode: Buffer.from("   644 \0") }),
    member("sized link", { flag: "1", link: "contiguous", size: 4 }),
    member("contiguous", { data: "only this name changes" }),
    member("sized link", { flag: "1", link: "sized link" }),
    member("was a directory/", { flag: "5", mode: 0o700 }),
    member("was a directory", { data: "text" }),
    member("was a file"),
    member("was a file/", { flag: "5" }),
    member("was a fifo", { flag: "6" }),
    member("was a fifo", { flag: "1", link: "wide" }),
    member("way", { flag: "2", link: "old directory" }),
    member("way/through"),
    member("way/", { flag: "5" }),
    member("way/inside"),
    member("old directory/", { flag: "5", mode: 0o711, mtime: 5 }),
    records({ path: "forgotten", uid: 8 }),
    records({ path: "solaris", mtime: "-1.0000000001" }, "X"),
    member("long", { flag: "L", data: "outranked\0" }),
    member("short"),
    records({ uid: 5, mtime: 7.5 }, "g"),
    records({ uid: 6, size: 4 }),
    member("own records", { size: 0, data: "text" }),
    member("global records"),
    records({ gid: 9 }, "g"),
    member("later global records"),
    END,
  ]);
  assert.deepEqual(describeImage(), unpack("tar", GNU_UNPACK));
  assert.deepEqual(warnings, ['unknown has the unknown type "Q", and became a file']);
});

test("a hard link that brings data gives it to all the names", async (t) => {
  const { fillWith, read } = workshop(t);
  for (const data of ["new", `${"\0".repeat(600)}new`]) {
    const link = member("second", { flag: "1", link: "first", data });
    await fillWith([member("first", { data: "old text" }), link, member("last"), END]);
    const texts = await read((volume) =>
      ["/first", "/second", "/last"].map((path) => volume.readFileSync(path, "latin1")),
    );
    assert.deepEqual(texts, [data, data, ""]);
  }
});

test("an attribute under both of bsdtar's keys is one, and a foreign one is named", async (t) => {
  const { at, fillWith, warnings } = workshop(t);
  const keys = { "LIBARCHIVE.xattr.user.a%20b": "dGV4dA", "SCHILY.xattr.user.a%20b": "text" };
  await fillWith([records({ ...keys, "SCHILY.xattr.com.apple.x": "1" }), member("file"), END]);
  assert.deepEqual(warnings, ["could not carry com.apple.x of file"]);
  const written = pintosfs("tar", at("disk.img")).match(/SCHILY.*/g);
  assert.deepEqual(written, ["SCHILY.xattr.user.a b=text"]);
});

test("a volume grows for directories' attributes, and for those that are implied", async (t) => {
  const { fillWith, read } = workshop(t);
  const big = records({ "SCHILY.xattr.user.a": "x".repeat(30_000) });
  const heavy = Array.from({ length: 100 }, (_, n) => [big, member(`${n}/`, { flag: "5" })]);
  const path = `${"d/".repeat(400)}file`;
  await fillWith([records({ path }), member("deep"), ...heavy.flat(), END], { owner: "5:6" });
  const owners = await read((volume) => [path, "d"].map((name) => volume.statSync(name).uid));
  assert.deepEqual(owners, [5, 5]);
});

test("what cannot be stored is an error that names the member, and makes no image", async (t) => {
  const { at, fillWith } = workshop(t);
  const having = (values, fields) => [records(values), member("culprit", fields)];
  const sparse = (map, size) =>
    having({ "GNU.sparse.map": map, "GNU.sparse.size": size }, { data: "text" });
  const large = { "SCHILY.xattr.user.a": "x".repeat(60_000) };
  for (const [parts, reason] of [
    [having({ path: `culprit${"n".repeat(255)}` }), /too long/],
    [having({ linkpath: "n".repeat(5000) }, { flag: "2" }), /too long/],
    [having({}, { flag: "2" }), /leads nowhere/],
    [having({}, { flag: "1", link: "absent" }), /hard link to absent/],
    [having({ uid: 2 ** 32 }), /no owner 4294967296:2/],
    [having({}, { gid: base256(-2, 8) }), /gid is no valid number/],
    [having({}, { size: Buffer.from("12x") }), /size is no valid number/],
    [having({ mtime: "9".repeat(20) }), /time is no valid number/],
    [having({}, { flag: "3", major: 4096 }), /no device 4096:0/],
    [having({}, { flag: "M" }), /continues another archive/],
    [having(large), /attribute user.a/],
    [having(large, { flag: "5" }), /attribute user.a/],
    [having({ "SCHILY.acl.access": "user:no-such-user:rw-" }), /names no-such-user/],
    [having({ size: 2 ** 52 }), /larger than a file/],
    [having({ size: 5000 }), /ends in the middle/],
    [sparse("0,2", 9), /map of its holes/],
    [sparse("7,4", 9), /map of its holes/],
    [sparse("0,2,1,2", 9), /map of its holes/],
    [[member("culprit/file"), member("culprit")], /not empty/],
    [[member("culprit"), member("culprit/file")], /not a directory/],
    [[member("culprit"), Buffer.alloc(512), member("lost")], /after culprit.*header is wrong/],
    [[member("culprit"), records({ path: "lost" })], /after culprit.*header is wrong/],
  ]) {
    await assert.rejects(fillWith([...parts, END]), ({ message }) => {
      assert.match(message, reason);
      return /culprit/.test(message);
    });
    assert.deepEqual(fs.readdirSync(at("")), ["in"]);
  }
});

const DATA = noise(200_000).toString("latin1");
const HALVES = [member("first", { data: DATA }), Buffer.concat([member("last"), END])];

for (const [program, suffix, debianPackage] of [
  ["gzip", "tgz"],
  ["xz", "tar.xz", "xz-utils"],
  ["zstd", "tar.zst", "zstd"],
  ["bzip2", "tar.bz2", "bzip2"],
]) {
  const streams = () => HALVES.map((input) => run(program, ["-c"], { input, encoding: null }));

  test(`${program} is told by its contents, and written where a name asks for it`, async (t) => {
    const { at, fillWith, read } = workshop(t);
    const check = async () => {
      const found = await read((volume) => [
        volume.readFileSync("/first", "latin1") === DATA,
        volume.readdirSync("/").sort(),
      ]);
      assert.deepEqual(found, [true, ["first", "last"]]);
    };
    await fillWith(streams());
    await check();
    const out = at(`out.${suffix}`);
    pintosfs("tar", at("disk.img"), "-f", out);
    run(program, ["-t", out]);
    const fillFromInput = (options) =>
      tryPintosfs(["mkfs", at("disk.img"), "auto", "-F", "--from", "-"], {
        input: fs.readFileSync(out),
        ...options,
      });
    fs.rmSync(at("disk.img"));
    assert.equal(fillFromInput().stderr, "");
    await check();
    if (!debianPackage) return;

    const bare = { env: { PATH: at("nothing") } };
    const advice = new RegExp(`install the package ${debianPackage}$`, "m");
    assertRefused(fillFromInput(bare), advice);
    assertRefused(tryPintosfs(["tar", at("disk.img"), "-f", out], bare), advice);
    run(program, ["-t", out]);
    assert.deepEqual(fs.readdirSync(at("")).sort(), ["disk.img", "in", `out.${suffix}`]);
  });

  test(`a stream of ${program} that is cut short or changed makes no image`, async (t) => {
    const { at, fillWith } = workshop(t);
    const [first, second] = streams();
    const changed = (bytes, place, value = bytes[place] ^ 0x55) =>
      Buffer.from(bytes).fill(value, place, place + 1);
    for (const parts of [
      [first.subarray(0, 20)],
      [first.subarray(0, 100_000)],
      [first.subarray(0, -1)],
      [first, second.subarray(0, -1)],
      [changed(first, 100_000), second],
      [first, changed(second, 0)],
      [first, changed(second, 0, 0)],
      [first, changed(second, second.length - 3)],
    ]) {
      await assert.rejects(fillWith(parts), /the archive is damaged/);
      assert.deepEqual(fs.readdirSync(at("")), ["in"]);
    }
  });
}

test("zeros may follow a gzip stream, and a frame to skip may begin a zstd stream", async (t) => {
  const { fillWith, warnings } = workshop(t);
  const input = Buffer.concat(HALVES);
  await fillWith([gzipSync(input), Buffer.alloc(3_000_000)]);
  const skipped = Buffer.from("502a4d1800000000", "hex");
  await fillWith([skipped, run("zstd", ["-c"], { input, encoding: null })]);
  assert.deepEqual(warnings, []);
});

test("no archive is written under a name that would be untrue of it", async (t) => {
  const { at, fillWith } = workshop(t);
  await fillWith(HALVES);
  assertRefused(tryPintosfs(["tar", at("disk.img"), "-f", at("out.zip")]), /end the name in/);
  assertRefused(tryPintosfs(["tar", at("disk.img"), "-zf", at("out.txz")]), /leave out -z/);
  assert.deepEqual(fs.readdirSync(at("")).sort(), ["disk.img", "in"]);
});
