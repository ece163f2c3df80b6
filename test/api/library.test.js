import assert from "node:assert/strict";
import nodeFs from "node:fs";
import { join } from "node:path";
import git from "isomorphic-git";
import * as library from "../../dist/index.js";
import { mountTest, newImage, run } from "../support/mounts.js";
import { noise, scratch, test } from "../support/test.js";
import { newVolume } from "../support/volumes.js";

const { mkfs, openImage, openMemory } = library;

test("the package exports three functions", () => {
  assert.deepEqual(Object.keys(library), ["mkfs", "openImage", "openMemory"]);
});

test("symbolic links and .. never lead out of the volume", async () => {
  const fs = await openMemory();
  await fs.symlink("/etc/passwd", "absolute");
  await fs.symlink("../../../etc/passwd", "relative");
  await assert.rejects(fs.readFile("absolute"), { code: "ENOENT" });
  await fs.mkdir("/../etc");
  await fs.writeFile("relative", "ours");
  assert.equal(await fs.readFile("absolute", "utf8"), "ours");
});

test("an image has one writer or many readers, and a closed volume refuses calls", async (t) => {
  const image = join(scratch(t), "disk.img");
  await mkfs(image, { size: "2M" });
  const writer = await openImage(image);
  for (const readOnly of [true, false])
    await assert.rejects(openImage(image, { readOnly }), {
      code: "EBUSY",
      message: /in use by another program/,
    });
  const writing = writer.writeFile("file", noise(500_000));
  await writer.close();
  await writing;
  await assert.rejects(writer.stat("/"), { code: "EBADF" });
  const readers = [
    await openImage(image, { readOnly: true }),
    await openImage(image, { readOnly: true }),
  ];
  await assert.rejects(openImage(image), { code: "EBUSY" });
  assert.deepEqual(await readers[1].readFile("file"), noise(500_000));
  for (const reader of readers) await reader.close();
});

test("a script that ends without closing loses nothing", async (t) => {
  const image = join(scratch(t), "disk.img");
  await mkfs(image, { size: "2M" });
  const script =
    "const fs = await (await import(process.argv[1])).openImage(process.argv[2]); " +
    'await fs.writeFile("f", "kept")';
  run(process.execPath, [
    "--input-type=module",
    "-e",
    script,
    `${new URL("../../dist/index.js", import.meta.url)}`,
    image,
  ]);
  const fs = await openImage(image);
  assert.equal(await fs.readFile("f", "utf8"), "kept");
  await fs.close();
});

mountTest(
  "isomorphic-git commits into an image, and real git verifies it through a mount",
  async (t) => {
    const volume = newImage(t);
    const fs = await openImage(volume.image);
    const repository = { fs, dir: "/repo" };
    await git.init(repository);
    await fs.mkdir("/repo/src");
    await fs.symlink("src/data", "/repo/link");
    for (const round of [1, 2]) {
      await fs.writeFile("/repo/src/data", noise(50_000, round));
      await git.add({ ...repository, filepath: "." });
      await git.commit({
        ...repository,
        message: `Round ${round}`,
        author: { name: "test", email: "test@example.com" },
      });
    }
    await fs.close();

    volume.mount();
    const realGit = (...args) => run("git", ["-C", volume.path("repo"), ...args]);
    realGit("fsck", "--full", "--strict");
    assert.deepEqual(
      [realGit("log", "--format=%s"), realGit("status", "--porcelain")],
      ["Round 2\nRound 1\n", ""],
    );
    assert.deepEqual(nodeFs.readFileSync(volume.path("repo/link")), noise(50_000, 2));
    volume.finish();
  },
);

test("a remembered path follows every change of the directories and links on it", async () => {
  const fs = await openMemory();
  const read = (path) => fs.readFile(path, "utf8").catch(({ code }) => code);
  const fill = async (directory, text) => {
    await fs.mkdir(`${directory}/sub`, { recursive: true });
    await fs.writeFile(`${directory}/sub/file`, text);
  };
  await fill("/a", "first");
  await fill("/b", "second");
  await fs.symlink("a", "/link");
  const both = async () => [await read("/a/sub/file"), await read("/link/sub/file")];
  assert.deepEqual(await both(), ["first", "first"]);
  assert.equal(await fs.realpath("/link/sub/file"), "/a/sub/file");

  await fs.symlink("b", "/new link");
  await fs.rename("/new link", "/link");
  assert.deepEqual(await both(), ["first", "second"]);
  await fs.rename("/a", "/c");
  assert.deepEqual(await both(), ["ENOENT", "second"]);
  await fs.unlink("/link");
  await fill("/a", "third");
  assert.deepEqual(await both(), ["third", "ENOENT"]);
  await fs.rm("/a", { recursive: true });
  await fs.sync();
  await fill("/d", "in the freed inodes");
  assert.deepEqual(await both(), ["ENOENT", "ENOENT"]);
});

test("a walk that a rename overtakes remembers nothing", async () => {
  const { fs, volume } = await newVolume("standard");
  await fs.mkdir("/a/sub", { recursive: true });
  await fs.writeFile("/a/sub/file", "text");
  await fs.rename("/a", "/b");
  const sub = await volume.run(volume.inodes.lock((await fs.stat("/b/sub")).ino));
  const slow = fs.readFile("/b/sub/file", "utf8");
  await fs.rename("/b", "/c");
  await volume.run(volume.inodes.unlock(sub));
  assert.equal(await slow, "text");
  await assert.rejects(fs.stat("/b/sub/file"), { code: "ENOENT" });
});

test("a second path into a directory costs the same at any depth", async () => {
  const { fs, disk } = await newVolume("standard");
  const hitsFor = async (directory) => {
    await fs.mkdir(directory, { recursive: true });
    for (const name of ["one", "two"]) await fs.writeFile(`${directory}/${name}`, "");
    const { hits } = disk.cache.counters;
    await fs.stat(`${directory}/one`);
    return disk.cache.counters.hits - hits;
  };
  assert.equal(await hitsFor("/a/b/c/d/e/f"), await hitsFor("/g"));
});

test("removing a name that is not there writes nothing", async () => {
  const fs = await openMemory({ profile: "pintos" });
  await fs.mkdir("/d");
  await fs.writeFile("/d/file", "", { flush: true });
  const { writes } = fs.statistics().device;
  for (const call of [fs.unlink, fs.rmdir])
    await assert.rejects(call("/d/none"), { code: "ENOENT" });
  await fs.sync();
  assert.equal(fs.statistics().device.writes, writes);
});
