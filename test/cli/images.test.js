import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { DirectoryNode } from "../../dist/format/directory-node.js";
import { InodeShape } from "../../dist/format/inode.js";
import { openGate } from "../../dist/host/image/gate.js";
import { getXattr, setTimes, setXattr } from "../../dist/host/linux/metadata.js";
import { mkfs, openImage } from "../../dist/index.js";
import { runAlone } from "../../dist/threads/thread.js";
import {
  assertRefused,
  attempt,
  BIN,
  listing,
  npmDirectory,
  onTerminal,
  pintosfs,
  run,
  tryPintosfs,
} from "../support/mounts.js";
import { MIB, noise, scratch, test, testEachProfile } from "../support/test.js";
import { tamper } from "../support/volumes.js";

const UUID = "123e4567-e89b-42d3-a456-426614174000";

/** Real source, and one of each odd thing. */
function sampleTree(t) {
  const tree = join(scratch(t), "tree");
  const at = (name) => join(tree, name);
  run("cp", ["-a", join(npmDirectory(), "lib"), tree]);
  fs.writeFileSync(at("large"), noise(5 * MIB), { mode: 0o4751 });
  fs.writeFileSync(Buffer.from(`${tree}/not-utf8-\xff`, "latin1"), "");
  fs.linkSync(at("large"), at("cli/hard"));
  fs.symlinkSync("/etc/passwd", at("absolute"));
  run("dd", [`of=${at("sparse")}`, "bs=1", "seek=50M"], { input: "x" });
  run("mkfifo", [at("fifo")]);
  setXattr(at("large"), "user.note", Buffer.from("kept"));
  setTimes(at("npm.js"), { sec: 0, nsec: 0 }, { sec: -5, nsec: 123_456_789 });
  fs.chmodSync(at("utils"), 0o750);
  return tree;
}

async function imageWith(t, fill, name = "disk.img") {
  const image = join(scratch(t), name);
  await mkfs(image, { size: "16M" });
  const volume = await openImage(image);
  await fill(volume);
  await volume.close();
  return image;
}

testEachProfile("a tree goes in by mkfs --from and comes out by cp -r unchanged", (t, profile) => {
  const [tree, home] = [sampleTree(t), scratch(t)];
  const [first, second, out] = ["first.img", "second.img", "out"].map((name) => join(home, name));
  pintosfs("mkfs", first, "--from", tree, "--profile", profile);
  pintosfs("mkfs", second, "--size", "32M");
  pintosfs("cp", "-r", `${first}:/`, `${second}:/copy`);
  pintosfs("cp", "-r", `${second}:/copy`, out);
  assert.deepEqual(
    listing(out, "%P %y %m %U %G %l %n %T@"),
    listing(tree, "%P %y %m %U %G %l %n %T@"),
  );
  run("diff", ["-r", "--no-dereference", "-x", "fifo", tree, out]);
  assert.equal(getXattr(join(out, "large"), "user.note").toString(), "kept");
  assert.ok(fs.statSync(join(out, "sparse")).blocks < 64);
  for (const image of [first, second]) assert.match(pintosfs("fsck", image), /: clean/);
});

testEachProfile("two builds of the same tree have the same SHA-256", (t, profile) => {
  const build = (uuid) => {
    const image = join(scratch(t), "disk.img");
    const args = [
      "mkfs",
      image,
      "--from",
      sampleTree(t),
      "--profile",
      profile,
      "--size",
      "16M",
      "--uuid",
      uuid,
    ];
    run(process.execPath, [BIN, ...args], {
      env: { ...process.env, SOURCE_DATE_EPOCH: "1000000" },
    });
    return createHash("sha256").update(fs.readFileSync(image)).digest("hex");
  };
  const digest = build(UUID);
  assert.equal(build(`{${UUID.toUpperCase()}}`), digest);
  assert.notEqual(build(UUID.replace("123", "321")), digest);
});

testEachProfile(
  "a tree that does not fit says how much it needs, and leaves no half-made image",
  (t, profile) => {
    const [tree, home] = [sampleTree(t), scratch(t)];
    const image = join(home, "disk.img");
    const build = (size, ...more) =>
      tryPintosfs(["mkfs", image, "--from", tree, "--profile", profile, "--size", size, ...more]);
    const refusal = build("2M");
    assertRefused(refusal, /does not fit in 2 MiB: it needs up to [678] MiB; use --size/);
    assert.deepEqual(fs.readdirSync(home), []);
    fs.writeFileSync(image, "precious");
    assertRefused(build("2M", "--force"), /does not fit/);
    assert.deepEqual(
      [fs.readdirSync(home), fs.readFileSync(image, "utf8")],
      [["disk.img"], "precious"],
    );
    assert.equal(build(/--size (\w+)/.exec(refusal.stderr)[1], "--force").status, 0);
  },
);

test("mkfs refuses bad input in one line, and changes nothing", (t) => {
  const home = scratch(t);
  const [image, data] = [join(home, "new.img"), join(home, "data")];
  const contents = Buffer.alloc(3 * MIB).fill(1, 2 * MIB, 2 * MIB + 1);
  fs.writeFileSync(data, contents);
  const cases = [
    [[data], /already holds data; add --force/],
    [[data, "--force", "--size", "10K"], /too small.*choose one from 1 MiB/],
    [[image, "--size", "lots"], /"lots" is not a size/],
    [[image, "--size", "9T"], /too large/],
    [[image, "--profile", "ext4"], /choose standard or pintos/],
    [[image, "--uuid", "12"], /is not a UUID/],
    [[image, "--label", "x".repeat(65)], /at most 64 bytes/],
    [[image, "--from", data], /is not a directory/],
    [[join(home, "no/where.img")], /check that its directory exists/],
    [[], /missing required argument 'image'/],
  ];
  for (const [args, pattern] of cases) {
    assertRefused(tryPintosfs(["mkfs", ...args]), pattern);
    assert.ok(
      fs.readFileSync(data).equals(contents) && fs.readdirSync(home).length === 1,
      args.join(" "),
    );
  }
  pintosfs("mkfs", data, "--force", "--label", "برچسب", "--uuid", UUID);
  const { size, label, uuid } = JSON.parse(pintosfs("info", data, "--json"));
  assert.deepEqual([size, label, uuid], [3 * MIB, "برچسب", UUID]);
  assert.match(pintosfs("resize", data, "1 GiB"), /grown from 3 MiB to 1 GiB/);
  assertRefused(tryPintosfs(["fsck", image]), /no such file/, 8);
  assertRefused(tryPintosfs(["fsck", "--bogus", data]), /unknown option/, 8);
});

test("ls, cat, mkdir, cp and rm work on IMAGE:PATH as their namesakes do", async (t) => {
  const image = await imageWith(
    t,
    async (volume) => {
      await volume.writeFile("a:b", "one\n");
      await volume.chown("a:b", 7, 8);
      await volume.chmod("a:b", 0o4750);
      await volume.utimes("a:b", 0, new Date(2001, 1, 3));
      await volume.writeFile(".hidden", "");
      await volume.symlink("a:b", "link");
    },
    "with:colon.img",
  );
  const at = (path) => `${image}:${path}`;
  assert.equal(pintosfs("cat", at("/a:b"), at("link")), "one\none\n");
  assert.match(
    pintosfs("ls", "-l", at("/")),
    /^total 8\n-rwsr-x--- 1 +7 +8 4 Feb {2}3 {2}2001 a:b\nlrwxrwxrwx .* link -> a:b\n$/,
  );
  pintosfs("mkdir", "-p", at("/x/y"));
  pintosfs("cp", at("link"), at("x/y"));
  assert.equal(pintosfs("ls", "-R", at("x")), "x:\ny\n\nx/y:\nlink\n");
  assert.equal(pintosfs("ls", "-a", image), ".\n..\n.hidden\na:b\nlink\nx\n");
  const cases = [
    [["cat", at("/x")], /cannot read .*:\/x: .*directory/],
    [["ls", at("/nothing")], /no such file or directory/],
    [["ls", `${image}.typo:/`], /cannot open .*pintosfs mkfs/],
    [["mkdir", at("/x")], /already exists/],
    [["rm", at("/x")], /add -r/],
    [["rm", "-r", at("/")], /cannot be removed/],
    [["cp", at("/x"), at("/z")], /add -r/],
    [["cp", "-r", at("/x"), at("/x/y")], /cannot go into itself/],
    [["cp", at("/link"), image], /that is the image itself/],
    [["cp", "/etc/hostname", "/tmp"], /neither side is in an image/],
    [["inspect", image, "--html", image], /is the image itself/],
  ];
  for (const [args, pattern] of cases) assertRefused(tryPintosfs(args), pattern);
  pintosfs("rm", "-rf", at("x"), at("link"), at("never-was"));
  assert.equal(pintosfs("ls", at("/")), "a:b\n");
  assert.match(pintosfs("fsck", image), /: clean/);
});

test("a terminal gets escaped names and progress, and a closed pipe ends quietly", async (t) => {
  const image = await imageWith(t, (volume) => volume.writeFile("evil\x1b[2J\n", noise(9 * MIB)));
  assert.equal(onTerminal(["ls", image]).trim(), "evil\\x1b[2J\\n");
  assert.equal(pintosfs("ls", image), "evil\x1b[2J\n\n");
  assert.match(onTerminal(["cp", "-r", `${image}:/`, scratch(t)]), /copied \d+ files, [\d.]+ MiB/);
  assert.match(onTerminal(["fsck", image]), /checked \d+ of \d+ blocks/);
  const script = 'set -o pipefail; "$0" "$1" cat "$2" | head -c 1 | wc -c';
  const { status, stdout, stderr } = attempt("bash", [
    "-c",
    script,
    process.execPath,
    BIN,
    `${image}:evil\x1b[2J\n`,
  ]);
  assert.deepEqual([status, stdout, stderr], [0, "1\n", ""]);
});

test(
  "cp -r writes nothing outside its target, " + "whatever names or links the image holds",
  async (t) => {
    const outside = scratch(t);
    fs.writeFileSync(join(outside, "victim"), "untouched");
    const before = listing(outside);
    const renames = [{}, { b: "a" }, { c: "a" }, { c: "d" }, { c: "../victim" }, { b: ".." }];
    for (const rename of renames) {
      const image = await imageWith(t, async (volume) => {
        await volume.symlink(outside, "a");
        await volume.mkdir("b");
        await volume.writeFile("b/victim", "overwritten");
        await volume.writeFile("c", "overwritten");
        await volume.symlink(join(outside, "victim"), "d");
      });
      const device = await openGate(image, { access: "write" });
      await tamper(device, 1, (data) => {
        const body = data.subarray(new InodeShape(4096).bodyAt);
        const renamed = (entry) => ({
          ...entry,
          name: Buffer.from(rename[entry.name] ?? entry.name),
        });
        DirectoryNode.write(body, 0, new DirectoryNode(body).entries().map(renamed));
      });
      await runAlone(device.close());
      const home = scratch(t);
      fs.mkdirSync(join(home, "target"));
      fs.symlinkSync(outside, join(home, "target/b"));
      fs.symlinkSync(join(outside, "victim"), join(home, "target/c"));
      assert.doesNotMatch(
        tryPintosfs(["cp", "-r", `${image}:/`, join(home, "target")]).stderr,
        /internal error/,
      );
      assert.deepEqual(
        [listing(outside), fs.readdirSync(home)],
        [before, ["target"]],
        JSON.stringify(rename),
      );
    }
  },
);
