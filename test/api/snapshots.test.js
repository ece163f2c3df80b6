/** Snapshots through the library: against a model, and under a program that is running. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { setImmediate as nextTurn } from "node:timers/promises";
import { mkfs, openImage, openMemory } from "../../dist/index.js";
import {
  defer,
  MIB,
  noise,
  randomFor,
  SCALE,
  scratch,
  test,
  testEachProfile,
} from "../support/test.js";

/** A volume with a snapshot named "fixture". On an image, calls really wait for the disk. */
async function withFixture(t, where = "memory") {
  const image = join(scratch(t), "disk.img");
  if (where === "image") await mkfs(image, { size: "32M" });
  const fs = await (where === "image" ? openImage(image, { cacheSize: "256K" }) : openMemory());
  defer(t, () => fs.close());
  fs.mkdirSync("/work/deep", { recursive: true });
  fs.writeFileSync("/work/a", "fixture");
  fs.writeFileSync("/work/deep/b", noise(9000));
  fs.symlinkSync("deep/b", "/work/link");
  fs.snapshots.createSync("fixture");
  return fs;
}

/** From each path under `top` to its contents, which are null for a directory. */
function treeOf(fs, top = "") {
  const read = (path) => (fs.statSync(path).isFile() ? fs.readFileSync(path, "latin1") : null);
  const names = fs.readdirSync(top || "/", { recursive: true });
  return new Map(names.map((name) => [`/${name}`, read(`${top}/${name}`)]));
}

/** A model is a map from paths to `{ id, text }`, where the id stays with a renamed file. */
const contentsOf = (model) => new Map([...model].map(([path, { text }]) => [path, text]));

function differences(old, now) {
  const gone = new Map([...old].flatMap(([path, { id }]) => (now.has(path) ? [] : [[id, path]])));
  const lines = [];
  for (const [path, { id, text }] of now) {
    const from = old.has(path) ? path : gone.get(id);
    if (from !== path) lines.push(from ? `renamed ${path} ${from}` : `added ${path}`);
    if (from !== path) gone.delete(id);
    if (from && old.get(from).text !== text) lines.push(`changed ${path}`);
  }
  return [...lines, ...[...gone.values()].map((path) => `removed ${path}`)].sort();
}

testEachProfile("snapshots agree with a model", async (t, profile) => {
  const { below, bytes, pick } = randomFor(t);
  const fs = await openMemory({ profile });
  const kept = new Map();
  let live = new Map();
  const either = (name, ...args) => fs.snapshots[name + pick(["", "Sync"])](...args);
  for (let id = 0; id < 1500 * SCALE; id++) {
    const [directory, name, choice] = [pick(["/d", "/e"]), pick(["w", "x", "y", "z"]), below(12)];
    const [path, other] = [0, 1].map(() => `${directory}/${below(5)}`);
    if (choice < 4) {
      if (fs.mkdirSync(directory, { recursive: true }))
        live.set(directory, { id: -id, text: null });
      const text = bytes(pick([0, 30, 3000, 70_000])).toString("latin1");
      fs.writeFileSync(path, text, "latin1");
      live.set(path, { id: live.get(path)?.id ?? id, text });
    } else if (choice === 4) {
      const top = pick([directory, path, path]);
      fs.rmSync(top, { recursive: true, force: true });
      live = new Map([...live].filter(([known]) => !known.startsWith(top)));
    } else if (choice === 5) {
      if (!live.has(path) || path === other) continue;
      fs.renameSync(path, other);
      live.set(other, live.get(path)).delete(path);
    } else if (!kept.has(name)) {
      assert.equal(fs.existsSync(`/.snapshots/${name}/.`), false);
      await either("create", name);
      kept.set(name, new Map(live));
    } else if (choice === 6) {
      await either("delete", name);
      kept.delete(name);
    } else if (choice === 7) {
      await either("restore", name);
      live = new Map(kept.get(name));
      assert.deepEqual(treeOf(fs), contentsOf(live));
    } else {
      const second = pick([undefined, undefined, ...kept.keys()]);
      const found = await either("diff", name, second);
      const lines = found.map((difference) => Object.values(difference).join(" "));
      assert.deepEqual(lines.sort(), differences(kept.get(name), kept.get(second) ?? live));
      assert.deepEqual(treeOf(fs, `/.snapshots/${name}`), contentsOf(kept.get(name)));
      const names = (await either("list")).map((snapshot) => snapshot.name);
      assert.deepEqual(names, [...kept.keys()]);
    }
  }
});

test("names are strings or bytes, and errors look like Node's", async (t) => {
  const fs = await withFixture(t);
  const { create, list, diff, restoreSync } = fs.snapshots;
  const name = Buffer.of(0xff);
  await fs.writeFile(name, noise(MIB));
  await create(name);
  await fs.unlink(name);
  const [, { created, exclusiveBytes, name: listed }] = await list({ encoding: "buffer" });
  assert.deepEqual(listed, name);
  assert.ok(created instanceof Date && exclusiveBytes > MIB);
  assert.deepEqual(await diff(name, undefined, { encoding: "buffer" }), [
    { kind: "removed", path: Buffer.of(0x2f, 0xff) },
  ]);
  await assert.rejects(create("fixture"), { code: "EEXIST", syscall: "snapshot create" });
  await assert.rejects(create("a/b"), { code: "EINVAL" });
  await assert.rejects(create(), { code: "ERR_INVALID_ARG_TYPE" });
  await assert.rejects(diff("fixture", ""), { code: "ENOENT" });
  assert.throws(() => restoreSync("x"), {
    errno: -2,
    message: /^ENOENT: there is no snapshot "x"/,
  });
});

for (const where of ["memory", "image"]) {
  for (const form of ["restore", "restoreSync"]) {
    test(`${form} comes after the calls before it, and before later ones (${where})`, async (t) => {
      const fs = await withFixture(t, where);
      const before = treeOf(fs);
      const child = fs.startProcess();
      await child.mkdir("/new");
      await child.chdir("/new");
      const directory = await fs.opendir("/work");
      await pipeline([noise(MIB)], fs.createWriteStream("/streamed"));
      assert.equal(Buffer.concat(await fs.createReadStream("/streamed").toArray()).length, MIB);
      const calls = [
        fs.writeFile("/work/a", noise(3 * MIB), { signal: new AbortController().signal }),
        fs.writeFile("/big", noise(3 * MIB)),
        fs.rm("/work/deep", { recursive: true }),
        fs.snapshots[form]("fixture"),
        child.create("in-a-directory-that-is-gone"),
        fs.readFile("/work/a", "utf8"),
      ];
      assert.deepEqual(treeOf(fs), before);
      assert.deepEqual((await Promise.all(calls)).slice(-2), [false, "fixture"]);
      assert.equal(directory.readSync().name, "a");
    });
  }
}

test("an open descriptor makes restore fail and change nothing", async (t) => {
  const fs = await withFixture(t);
  const [handle, old] = [
    await fs.open("/work/a", "w"),
    await fs.open("/.snapshots/fixture/work/a"),
  ];
  const child = fs.startProcess();
  await child.chdir("/work");
  const fd = await child.open(".");
  await assert.rejects(fs.snapshots.restore("fixture"), /EBUSY: 2 files are open; close/);
  await handle.writeFile("still open");
  await handle.close();
  assert.throws(() => fs.snapshots.restoreSync("fixture"), /EBUSY: a file is open/);
  assert.equal(fs.readFileSync("/work/a", "utf8"), "still open");
  child.close(fd);
  await fs.snapshots.restore("fixture");
  assert.equal(await old.readFile("utf8"), "fixture");
  await fs.snapshots.delete("fixture");
  await assert.rejects(old.stat(), { code: "ESTALE" });
});

test("a process may exit while its calls wait for a snapshot", async (t) => {
  const fs = await withFixture(t, "image");
  const child = fs.startProcess();
  await child.chdir("/work");
  const fd = await child.open("a");
  const calls = [fs.snapshots.create("next"), child.write(fd, "late"), child.mkdir("made")];
  child.exit();
  assert.deepEqual(await Promise.all(calls), [undefined, 4, true]);
  const paths = fs.snapshots.diffSync("next").map(({ path }) => path);
  assert.deepEqual(paths, ["/work/a", "/work/made"]);
});

test("a working directory stays with its directory, or counts as removed", async (t) => {
  const fs = await withFixture(t);
  const [moved, removed, lost] = [0, 1, 2].map(() => fs.startProcess());
  fs.mkdirSync("/new");
  await Promise.all([moved.chdir("/work"), removed.chdir("/work/deep"), lost.chdir("/new")]);
  fs.rmSync("/work/deep", { recursive: true });
  fs.renameSync("/work", "/elsewhere");
  fs.snapshots.restoreSync("fixture");
  fs.mkdirSync("/takes-the-freed-block");
  const made = [moved, removed, lost, lost.spawn()].map((child) => child.create("made"));
  assert.deepEqual(await Promise.all(made), [true, true, false, false]);
  assert.deepEqual(fs.globSync("/**/made").sort(), ["/work/deep/made", "/work/made"]);
  assert.equal(await lost.chdir("/work"), true);
});

test("watchers hear of a restore and of snapshots, and go on afterwards", async (t) => {
  const fs = await withFixture(t);
  const heard = [];
  const since = async () => nextTurn().then(() => heard.splice(0).sort());
  fs.writeFileSync("/work/a", "changed");
  fs.renameSync("/work/deep/b", "/work/c");
  fs.mkdirSync("/new");
  for (const path of ["/", "/work", "/work/c", "/new", "/.snapshots", "/.snapshots/fixture/work"])
    fs.watch(path, { recursive: path === "/" }, (...news) => heard.push(`${path}: ${news}`));
  await fs.snapshots.restore("fixture");
  assert.deepEqual(await since(), [
    "/: change,work/a",
    "/: rename,new",
    "/: rename,work/c",
    "/: rename,work/deep/b",
    "/new: rename,new",
    "/work/c: rename,c",
    "/work: change,a",
    "/work: rename,c",
  ]);
  fs.mkdirSync("/other/inner", { recursive: true });
  fs.chmodSync("/work/deep/b", 0o600);
  assert.deepEqual(await since(), [
    "/: change,work/deep/b",
    "/: rename,other",
    "/: rename,other/inner",
    "/work/c: change,c",
  ]);
  await fs.snapshots.create("later");
  await fs.snapshots.delete("fixture");
  assert.deepEqual(await since(), [
    "/.snapshots/fixture/work: rename,work",
    "/.snapshots: rename,fixture",
    "/.snapshots: rename,later",
  ]);
});

test("a snapshot reads as any directory does, and refuses every change", async (t) => {
  const fs = await withFixture(t);
  const top = "/.snapshots/fixture/work";
  const before = treeOf(fs, "/work");
  fs.writeFileSync("/work/a", "changed");
  const refused = [
    ...["r+", "w", "a"].map((flag) => ["open", `${top}/a`, flag]),
    ...[`${top}/a`, top, "/.snapshots"].flatMap((path) => [
      ["access", path, fs.constants.W_OK],
      ["utimes", path, 1, 1],
      ["chmod", path, 0o700],
      ["chown", path, -1, -1],
      ["rm", path, { recursive: true, force: true }],
      ["rename", path, "/moved"],
    ]),
    ...[`${top}/new`, "/.snapshots/new"].flatMap((path) => [
      ["writeFile", path, ""],
      ["mkdir", `${path}/more`, { recursive: true }],
      ["mkdtemp", path],
      ...["rename", "link", "symlink", "copyFile", "cp"].map((call) => [call, "/work/a", path]),
    ]),
    ["truncate", `${top}/a`, 7],
    ["unlink", `${top}/link`],
    ["rmdir", "/.snapshots/fixture"],
    ["rename", "/work", "/.snapshots"],
  ];
  for (const [call, ...args] of refused)
    await assert.rejects(fs[call](...args), { code: "EROFS" }, `${call} ${args}`);
  await assert.rejects(fs.link(`${top}/a`, "/linked"), { code: "EXDEV" });
  for (const path of [top, "/.snapshots", "/.snapshots/fixture"]) {
    await assert.rejects(fs.mkdir(path), { code: "EEXIST" });
    assert.equal(fs.mkdirSync(path, { recursive: true }), undefined);
  }
  await assert.rejects(fs.open(`${top}/a`, "wx"), { code: "EEXIST" });

  assert.deepEqual(fs.readdirSync("/"), ["work"]);
  assert.equal(fs.realpathSync(`${top}/link`), `${top}/deep/b`);
  assert.equal(fs.readFileSync(`${top}/../../../work/a`, "utf8"), "changed");
  assert.deepEqual(fs.globSync("/.snapshots/*/**/b"), [`${top}/deep/b`]);
  assert.equal(fs.opendirSync("/.snapshots").readSync().isDirectory(), true);
  const { ino } = fs.statSync(`${top}/a`, { bigint: true });
  assert.equal(ino, BigInt(fs.statSync(`${top}/a`).ino));
  assert.notEqual(ino, BigInt(fs.statSync("/work/a").ino));
  assert.deepEqual(fs.statfsSync(top), fs.statfsSync("/"));
  fs.cpSync(top, "/work", { recursive: true, filter: (path) => !path.endsWith("link") });
  assert.deepEqual(treeOf(fs, "/work"), before);
});

testEachProfile("a small volume loses no room by going back", async (_, profile) => {
  const fs = await openMemory({ profile, size: profile === "pintos" ? "1M" : "4M" });
  fs.writeFileSync("/a", noise(50_000));
  fs.snapshots.createSync("fixture");
  const { bfree } = fs.statfsSync("/");
  for (let round = 2; round < 100; round++) {
    fs.writeFileSync("/a", noise(50_000, round), { flag: "r+" });
    fs.writeFileSync("/b", noise(50_000));
    fs.snapshots.restoreSync("fixture");
  }
  assert.equal(fs.statfsSync("/").bfree, bfree);
});
