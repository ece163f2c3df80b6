/** What only a copy of many files does: short files in one step, read-ahead, and a helper. */
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { setXattr } from "../../dist/host/linux/metadata.js";
import { HelpedTree } from "../../dist/node/copy/helper/helped-tree.js";
import { Ring } from "../../dist/node/copy/helper/ring.js";
import { ImageTree } from "../../dist/node/copy/image-tree.js";
import { descend, placeIn } from "../../dist/node/copy/tree.js";
import { runAlone } from "../../dist/threads/thread.js";
import {
  assertRefused,
  listing,
  mountTest,
  pintosfs,
  run,
  tryPintosfs,
  unmountAfter,
} from "../support/mounts.js";
import { noise, randomFor, scratch, test } from "../support/test.js";
import { newVolume } from "../support/volumes.js";

const TIME = { sec: -5, nsec: 999_999_999 };
const FILE = {
  mode: 0o100644,
  uid: process.getuid(),
  gid: process.getgid(),
  atime: TIME,
  mtime: TIME,
};

const helperTest = (name, body) =>
  test(name, (t) =>
    availableParallelism() > 1 ? body(t) : t.skip("a helper needs two processors"),
  );

/** Mostly plain files, among all that must go another way. */
function randomTree(t, count) {
  const { pick, below, bytes } = randomFor(t);
  const top = scratch(t);
  const [directories, files] = [[top], []];
  for (let index = 0; index < count; index++) {
    const path = join(pick(directories), `é ${index}`);
    const kind = files.length > 0 ? below(20) : 19;
    if (kind < 2) fs.mkdirSync(path, pick([0o755, 0o500]));
    if (kind < 2) directories.push(path);
    else if (kind === 2) fs.symlinkSync("nowhere", path);
    else if (kind === 3) fs.linkSync(pick(files), path);
    else {
      const size = pick([0, 1, 500, 500, 3712, 3713, 9000, 9000, 65_535, 65_536]);
      fs.writeFileSync(path, kind === 4 ? bytes(size).fill(0, 0, size >> 1) : noise(size, index));
      fs.chownSync(path, pick([0, 0, 0, 7]), pick([0, 0, 0, 9]));
      fs.chmodSync(path, pick([0o644, 0o644, 0o666, 0o400, 0o4755]));
      files.push(path);
    }
    if (kind !== 2 && below(30) === 0) setXattr(path, "user.note", Buffer.from(`${index}`));
    if (kind === 0) fs.chmodSync(path, 0o2775);
  }
  return top;
}

const describe = (top) => [
  listing(top, "%P %y %m %U %G %l %T@ %n"),
  run("getfattr", ["-R", "-d", "-h", "."], { cwd: top }).split("\n\n").sort(),
];

mountTest("a large tree goes into an image and comes out whole", (t) => {
  const [tree, home] = [randomTree(t, 5000), scratch(t)];
  const [image, out] = [join(home, "disk.img"), join(home, "out")];
  pintosfs("mkfs", image, "--from", tree);
  pintosfs("cp", "-r", `${image}:/`, out);
  run("diff", ["-r", "--no-dereference", tree, out]);
  assert.deepEqual(describe(out), describe(tree));
  assert.match(pintosfs("fsck", image), /clean/);
});

mountTest("a target that fills up names each file that it lacks, and has no half of one", (t) => {
  const [tree, home] = [scratch(t), scratch(t)];
  const names = Array.from({ length: 8000 }, (_, index) => `f${index}`);
  for (const name of names) fs.writeFileSync(join(tree, name), noise(9000));
  const [image, small] = [join(home, "disk.img"), join(home, "small")];
  pintosfs("mkfs", image, "--from", tree);
  fs.mkdirSync(small);
  unmountAfter(t, small);
  run("mount", ["-t", "tmpfs", "-o", "size=70M", "tmpfs", small]);
  const { status, stderr } = tryPintosfs(["cp", "-r", `${image}:/`, join(small, "out")]);
  const made = fs.readdirSync(join(small, "out"));
  const named = [...stderr.matchAll(/copy \S+disk.img:\/(f\d+) to \S+\/out\/\1: no space/g)].map(
    ([, name]) => name,
  );
  assert.deepEqual([status, [...made, ...named].sort()], [1, names.sort()]);
  for (const name of made) assert.ok(noise(9000).equals(fs.readFileSync(join(small, "out", name))));
});

mountTest("mkfs names a full host as the cause, wherever the failure falls", (t) => {
  const [tree, small] = [scratch(t), join(scratch(t), "small")];
  for (let index = 0; index < 12; index++)
    fs.writeFileSync(join(tree, `${index}`), noise(index % 2 ? 900_000 : 9000));
  fs.mkdirSync(small);
  unmountAfter(t, small);
  run("mount", ["-t", "tmpfs", "tmpfs", small]);
  for (let size = 1; size <= 5; size++) {
    run("mount", ["-o", `remount,size=${size}M`, small]);
    const failed = tryPintosfs(["mkfs", join(small, "disk.img"), "64M", "--from", tree]);
    assertRefused(failed, /no space left on device/);
  }
});

test("a reproducible image has the bytes that commit 6e6ed1c gave it", (t) => {
  const [tree, image] = [scratch(t), join(scratch(t), "disk.img")];
  for (let index = 0; index < 1500; index++) {
    const path = join(tree, `file ${index}`);
    fs.writeFileSync(path, Buffer.alloc(index === 700 ? 9e6 : (index * 37) % 20_000, "pintos"));
    fs.chmodSync(path, 0o644);
  }
  fs.chmodSync(tree, 0o755);
  const uuid = "00000000-0000-4000-8000-000000000001";
  const args = ["mkfs", image, "128M", "--uuid", uuid, "--owner", "0:0", "--from", tree];
  tryPintosfs(args, { env: { SOURCE_DATE_EPOCH: "1700000000" } });
  const sum = createHash("sha256").update(fs.readFileSync(image)).digest("hex");
  assert.equal(sum, "fd29cbf7d8c9c25a45e7c4a3b28d6ed1aa6789c3046e03f61ce1e748714d788a");
});

helperTest("there is no helper where memory or descriptors are limited", () => {
  const module = new URL("../../dist/node/copy/helper/helper.js", import.meta.url);
  const script = `import("${module}").then(({ Helper }) => {
    const helper = Helper.start();
    console.log(typeof helper);
    helper?.ring.close();
  })`;
  const under = (limit) => run("prlimit", [limit, process.execPath, "-e", script]).trim();
  assert.equal(under("--as=unlimited"), "object");
  for (const limit of [`--as=${2 ** 34}`, `--data=${2 ** 34}`, "--nofile=40"])
    assert.equal(under(limit), "undefined", limit);
});

helperTest(
  "what a helper cannot write is reported, and a directory's time is set last",
  async (t) => {
    const failures = [];
    const tree = new HelpedTree();
    const top = { path: Buffer.from(join(scratch(t), "top")) };
    const directory = { ...FILE, mode: 0o40755, mtime: { sec: 1000, nsec: 0 } };
    top.onLateFailure = ({ code }, name) => failures.push(`${name}: ${code}`);
    const write = (name) => runAlone(tree.makeShort(placeIn(top, name), FILE, noise(100)));
    t.after(() => runAlone(tree.close()));
    await runAlone(tree.make(top, directory));
    for (let index = 0; !tree.helper?.isReady; index++)
      await write(`${index}`).then(() => sleep(1));
    for (const name of ["0", "last"]) await write(name);
    await runAlone(tree.setMetadata(top, directory, []));
    await runAlone(tree.close());
    assert.deepEqual(failures, ["0: EEXIST"]);
    assert.deepEqual(
      [fs.statSync(top.path).mtimeMs, fs.statSync(`${top.path}/last`).size],
      [1e6, 100],
    );
  },
);

test("a ring gives back what was put, in order, however it wraps", (t) => {
  const { pick, below, bytes } = randomFor(t);
  const [ring, pending] = [new Ring(), []];
  let refusals = 0;
  for (let tag = 0; tag < 3000; tag++) {
    const contents = pick([undefined, noise(below(9)), noise(below(200_000), tag)]);
    const metadata = { ...FILE, uid: tag };
    const parcel = { isInborn: tag % 2 === 0, path: bytes(1 + below(300)), metadata, contents };
    while (!ring.tryPut(parcel)) {
      refusals++;
      assert.deepEqual(ring.peek(), pending.shift());
      ring.drop();
    }
    pending.push(parcel);
  }
  assert.ok(refusals > 2000 && !ring.isEmpty);
});

test("a tree in the order of the disk is read in runs, a scattered one as needed", async () => {
  const readsOf = async (stride) => {
    const {
      fs: calls,
      volume,
      device,
    } = await newVolume("standard", undefined, { cacheSize: 2 ** 22 });
    for (let index = 0; index < 2000; index++)
      await calls.writeFile(`/${1000 + ((index * stride) % 2000)}`, "x");
    await calls.resetStatistics();
    const requests = [];
    device.before = (request) => void requests.push(request);
    const tree = new ImageTree(volume);
    function* visit(place) {
      yield* tree.stat(place);
      return place.name ? [] : yield* tree.list(place);
    }
    await volume.run(descend({ path: Buffer.from("/") }, visit));
    return { requests: requests.length, blocks: calls.statistics().device.reads };
  };
  const [ordered, scattered] = [await readsOf(1), await readsOf(771)];
  assert.ok(ordered.requests < 200, JSON.stringify(ordered));
  assert.ok(Math.max(ordered.blocks, scattered.blocks) < 2100, JSON.stringify(scattered));
});
