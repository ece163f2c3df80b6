/** What `mv` and `cp` must never lose: a source whose copy is not safe, and an image in use. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join, relative } from "node:path";
import { fs as hostFs } from "../../dist/host/fs.js";
import { mkfs, openImage } from "../../dist/index.js";
import { ImageTree } from "../../dist/node/copy/image-tree.js";
import { copyInProcess } from "../support/copying.js";
import {
  assertRefused,
  listing,
  mounted,
  mountTest,
  processesWith,
  run,
  until,
} from "../support/mounts.js";
import { defer, MIB, noise, scratch, test } from "../support/test.js";

const mv = (...operands) => copyInProcess(operands, { isMove: true });
const cp = (...operands) => copyInProcess(operands, { recursive: true });
const SUCCESS = { status: 0, stderr: "" };
const namesIn = (directory) => listing(directory, "%P").filter(Boolean);

async function inImage(image, use) {
  const volume = await openImage(image);
  try {
    return use(volume.fs);
  } finally {
    await volume.close();
  }
}

const read = (image, path) => inImage(image, (volume) => volume.readFileSync(path, "utf8"));

/** A directory `work` with three files, and an image that holds the same at `/work`. */
async function workshop(t) {
  const home = scratch(t);
  const at = (path) => join(home, path);
  fs.mkdirSync(at("tree/work/sub"), { recursive: true });
  for (const name of ["a", "b", "sub/c"]) fs.writeFileSync(at(`tree/work/${name}`), name);
  await mkfs(at("disk.img"), { size: "8M", from: at("tree") });
  fs.renameSync(at("tree/work"), at("work"));
  fs.renameSync(at("tree"), at("out"));
  return { home, at, image: at("disk.img") };
}

function attachLoop(t, file) {
  const device = run("losetup", ["--find", "--show", file]).trim();
  defer(t, () => run("losetup", ["--detach", device]));
  return device;
}

for (const [how, define, nameFor] of [
  ["its own name", test, (_, inside) => inside],
  ["a hard link", test, (_, inside, outside) => fs.linkSync(inside, outside) ?? outside],
  ["a symbolic link", test, (_, inside, outside) => fs.symlinkSync(inside, outside) ?? outside],
  ["a loop device", mountTest, attachLoop],
]) {
  define(`an image that is named by ${how} is neither moved nor replaced`, async (t) => {
    const { at, image } = await workshop(t);
    const inside = at("work/sub/disk.img");
    fs.renameSync(image, inside);
    const name = nameFor(t, inside, image);
    assertRefused(await cp(`${name}:/work/a`, inside), /image itself/);
    assertRefused(await mv(`${name}:/work/a`, inside), /image itself/);
    assertRefused(await mv(inside, `${name}:/`), /image itself/);
    if (define === mountTest)
      assertRefused(await cp(`${inside}:/work/a`, name), /image itself|loop/);
    assertRefused(await cp(at("work"), `${name}:/copy`), /left out .*disk\.img/, 0);
    assertRefused(await mv(at("work"), `${name}:/moved`), /disk\.img stays where it is/);
    assert.deepEqual(namesIn(at("work")), ["sub", "sub/disk.img"]);
    assert.deepEqual(await mv(`${inside}:/moved`, `${name}:/renamed`), SUCCESS);
    for (const top of ["work", "copy", "renamed"])
      assert.equal(await read(name, `/${top}/sub/c`), "sub/c");
  });
}

test("the image of one source is not replaced by another source", async (t) => {
  const { home, at, image } = await workshop(t);
  await mkfs(at("other.img"), { size: "8M" });
  await inImage(at("other.img"), (volume) => volume.writeFileSync("/disk.img", "no image"));
  assertRefused(await mv(at("other.img:/disk.img"), `${image}:/work/a`, home), /image itself/);
  assert.equal(await read(image, "/work/b"), "b");
});

mountTest("an image that something else is using is neither moved nor replaced", async (t) => {
  const { at, image } = await workshop(t);
  const volume = mounted(t, { image: at("work/mounted.img"), size: "8M" });
  for (const name of ["open", "looped", "idle"]) await mkfs(at(`work/${name}.img`), { size: "8M" });
  const held = await openImage(at("work/open.img"));
  defer(t, () => held.close());
  attachLoop(t, at("work/looped.img"));
  const inUse = ["looped.img", "mounted.img", "open.img"];
  for (const name of inUse)
    assertRefused(await cp(`${image}:/work/a`, at(`work/${name}`)), /in use/);

  assert.equal((await mv(at("work"), `${image}:/moved`)).status, 1);
  assert.deepEqual(namesIn(at("work")), inUse);
  volume.finish();
});

test("what changes or appears in a source during its move stays there", async (t) => {
  const { at, image } = await workshop(t);
  for (const name of ["d", "e", "f"]) fs.writeFileSync(at(`work/${name}`), name);
  fs.linkSync(at("work/f"), at("work/sub/g"));
  fs.utimesSync(at("work/b"), 1, 1);
  const { sync } = ImageTree.prototype;
  t.mock.method(ImageTree.prototype, "sync", function () {
    fs.appendFileSync(at("work/a"), " and more");
    // Only its ctime tells of this one.
    for (
      const { ctimeMs } = fs.statSync(at("work/b"));
      fs.statSync(at("work/b")).ctimeMs === ctimeMs;
    ) {
      fs.writeFileSync(at("work/b"), "B");
      fs.utimesSync(at("work/b"), 1, 1);
    }
    fs.writeFileSync(at("work/sub/new"), "new");
    fs.renameSync(at("work/e"), at("work/d"));
    return sync.call(this);
  });
  const { status, stderr } = await mv(at("work"), `${image}:/moved`);
  assert.equal(status, 1);
  assert.match(stderr, /work\/a stays where it is: it has changed/);
  assert.match(stderr, /work\/sub stays where it is: files appeared/);
  assert.deepEqual(namesIn(at("work")), ["a", "b", "d", "sub", "sub/new"]);
  assert.equal(await read(image, "/moved/sub/g"), "f");
});

test("a move syncs each file and directory, and a failure of any keeps the source", async (t) => {
  const { at, image } = await workshop(t);
  const { fsync } = hostFs;
  const synced = new Set();
  let failing;
  t.mock.method(hostFs, "fsync", (fd, done) => {
    const path = relative(at(""), fs.readlinkSync(`/proc/self/fd/${fd}`));
    synced.add(path);
    if (path === failing) done(Object.assign(new Error(), { code: "ENOSPC" }));
    else fsync(fd, done);
  });
  const all = ["out", ...["", "/a", "/b", "/sub", "/sub/c"].map((path) => `out/work${path}`)];
  for (failing of all) {
    assertRefused(await mv(`${image}:/work`, at("out")), /could not be saved .*original stays/);
    assert.equal(await read(image, "/work/a"), "a");
    fs.rmSync(at("out/work"), { recursive: true });
  }
  failing = undefined;
  synced.clear();
  assert.deepEqual(await mv(`${image}:/work`, at("out")), SUCCESS);
  assert.deepEqual([...synced].sort(), all);
});

test("a file that a move would replace stays if its replacement cannot be saved", async (t) => {
  const { at, image } = await workshop(t);
  t.mock.method(hostFs, "fsync", (_, done) => done(Object.assign(new Error(), { code: "EIO" })));
  assertRefused(await mv(`${image}:/work/a`, at("work/b")), /i\/o error/);
  assert.deepEqual(namesIn(at("work")), ["a", "b", "sub", "sub/c"]);
  assert.deepEqual(
    [fs.readFileSync(at("work/b"), "utf8"), await read(image, "/work/a")],
    ["b", "a"],
  );
});

for (const target of ["", "/target.img:/"]) {
  const kind = target ? "an image" : "a directory";
  mountTest(`a move to ${kind} whose disk loses the writes keeps its source`, async (t) => {
    const { at, image } = await workshop(t);
    await inImage(image, (volume) => volume.writeFileSync("/big", noise(5 * MIB)));
    const mount = (directory, ...args) => {
      fs.mkdirSync(directory, { recursive: true });
      run("mount", [...args, directory]);
      defer(t, () => run("umount", [directory]));
    };
    mount(at("thin"), "-t", "tmpfs", "-o", "size=3M", "none");
    run("mkfs.ext4", ["-q", "-O", "^has_journal", at("thin/disk"), "32M"]);
    mount(at("out"), "-o", "loop", at("thin/disk"));
    if (target) await mkfs(at("out/target.img"), { size: "16M" });
    assert.equal((await mv(`${image}:/big`, at("out") + target)).status, 1);
    assert.ok(await inImage(image, (volume) => volume.readFileSync("/big").equals(noise(5 * MIB))));
  });
}

mountTest("what has moved into a FUSE mount survives the death of its server", async (t) => {
  const { image } = await workshop(t);
  await inImage(image, (volume) => volume.symlinkSync("work", "/link"));
  // This profile commits nothing for five seconds unless it is asked to.
  const volume = mounted(t, { profile: "pintos", size: "8M" });
  assert.deepEqual(await mv(`${image}:/work`, `${image}:/link`, volume.directory), SUCCESS);
  for (const pid of processesWith(volume.image)) process.kill(pid, "SIGKILL");
  await until(() => processesWith(volume.image).length === 0);
  volume.unmount();
  assert.equal(await read(volume.image, "/link/sub/c"), "sub/c");
});

test("a copy does not follow a link that it has put in its own target's path", async (t) => {
  const { at, image } = await workshop(t);
  await inImage(image, (volume) => volume.symlinkSync("../work", "/work/0"));
  fs.symlinkSync(".", at("out/0"));
  const before = listing(at("work"), "%P %i");
  assert.deepEqual(await cp(`${image}:/work/.`, at("out/0")), SUCCESS);
  assert.deepEqual(namesIn(at("out")), ["0", "a", "b", "sub", "sub/c"]);
  assert.deepEqual(listing(at("work"), "%P %i"), before);
});

test("a source and a directory inside it are both copied whole", async (t) => {
  const { at, image } = await workshop(t);
  assert.deepEqual(await cp(`${image}:/work/sub`, `${image}:/work`, at("out")), SUCCESS);
  assert.deepEqual(namesIn(at("out/work")), namesIn(at("work")));
  assert.deepEqual(namesIn(at("out/sub")), ["c"]);
});
