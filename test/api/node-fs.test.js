/** The same calls, in each of their three forms, on `node:fs` and on a volume. */
import assert from "node:assert/strict";
import { once } from "node:events";
import nodeFs from "node:fs";
import { inspect } from "node:util";
import { mkfs, openImage, openMemory } from "../../dist/index.js";
import { until } from "../support/mounts.js";
import { ARGUMENTS, FORMS, Side, WRONG } from "../support/node-calls.js";
import { defer, MIB, noise, randomFor, SCALE, scratch, test } from "../support/test.js";

async function twoSides(t, form) {
  const volume = await openMemory({ size: "32M" });
  const home = scratch(t);
  const sides = [nodeFs, volume.fs].map((fs) => new Side(fs, form, home));
  defer(t, () => sides[0].closeAll());
  return {
    sides,
    /** Returns Node's outcome. */
    async compare(name, args, history = []) {
      const theirs = await sides[0].call(name, args);
      const ours = await sides[1].call(name, args);
      const context = [...history.slice(-6), `${name} ${inspect(args, { breakLength: 200 })}`];
      history.push(context.at(-1));
      // Where both an argument and the path are wrong, either may be named.
      if (
        /^ERR_(INVALID|OUT)/.test(ours.error) &&
        /^E[A-Z]+$/.test(theirs.error) &&
        name === "truncate"
      )
        return theirs;
      assert.deepEqual(ours, theirs, `${context.join("\n")}\n${inspect({ ours, theirs })}`);
      assert.deepEqual(sides[1].tree(), sides[0].tree(), context.join("\n"));
      return theirs;
    },
  };
}

test("a volume has all that node:fs has", async () => {
  const { fs } = await openMemory();
  const missing = (ours, theirs) =>
    Object.keys(theirs).filter(
      (name) => theirs[name] !== undefined && typeof ours[name] !== typeof theirs[name],
    );
  const left = /^(_toUnixTimestamp|Utf8Stream)$/;
  assert.deepEqual(
    missing(fs, nodeFs).filter((name) => !left.test(name)),
    [],
  );
  assert.deepEqual(missing(fs.promises, nodeFs.promises), []);
  const unsampled = Object.keys(nodeFs).filter((name) => nodeFs[`${name}Sync`] && !ARGUMENTS[name]);
  assert.deepEqual(
    unsampled.filter((name) => !/^(glob|mkdtempDisposable)$/.test(name)),
    [],
  );
});

for (const form of Object.keys(FORMS)) {
  test(`random calls, some with wrong arguments, do what Node's do (${form})`, async (t) => {
    const random = randomFor(t);
    const { compare, sides } = await twoSides(t, form);
    const [worked, refusals, history] = [new Set(), new Set(), []];
    const names = Object.keys(ARGUMENTS);
    for (let count = 0; count < 3000 * SCALE; count++) {
      if (count % 25 === 0) for (const side of sides) await side.reset();
      const name = names[count % 2 ? random.below(names.length) : (count / 2) % names.length];
      const choices = ARGUMENTS[name];
      const spoiled = random.below(4 * choices.length);
      const args = choices.map((values, at) =>
        random.pick(at === spoiled ? (values.wrong ?? WRONG) : values),
      );
      const { error } = await compare(name, args, history);
      if (error) refusals.add(error);
      else worked.add(name);
    }
    assert.deepEqual(
      names.filter((name) => !worked.has(name)),
      [],
      "every call should have worked",
    );
    t.diagnostic([...refusals].sort().join(" "));
    assert.ok(refusals.size >= 12);
  });
}

test("glob finds what the patterns of a shell would", async () => {
  const { fs } = await openMemory();
  fs.mkdirSync("/src/deep/.hidden", { recursive: true });
  for (const name of ["a.js", "b.ts", "deep/c.js", "deep/.hidden/d.js"])
    fs.writeFileSync(`/src/${name}`, "");
  const wanted = ["a.js", "deep/c.js"];
  const viaCallback = new Promise((done) =>
    fs.glob("**/*.js", { cwd: "/src" }, (_, all) => done(all)),
  );
  const promised = [];
  for await (const path of fs.promises.glob("**/*.js", { cwd: "/src" })) promised.push(path);
  assert.deepEqual(
    [fs.globSync("**/*.js", { cwd: "/src" }), await viaCallback, promised],
    [wanted, wanted, wanted],
  );
  assert.deepEqual(fs.globSync("/src/*.{js,ts}", { exclude: ["**/a.*"] }), ["/src/b.ts"]);
});

test("watch and watchFile hear of the changes that Node's do", async (t) => {
  const volume = await openMemory();
  defer(t, () => volume.close());
  for (const fs of [nodeFs, volume.fs]) {
    const home = scratch(t);
    fs.mkdirSync(home, { recursive: true });
    const heard = [];
    const watcher = fs.watch(home, (...event) => heard.push(event.join(" ")));
    fs.writeFileSync(`${home}/a`, "text");
    fs.renameSync(`${home}/a`, `${home}/b`);
    await until(() => heard.length === 4);
    watcher.close();
    assert.deepEqual(heard, ["rename a", "change a", "rename a", "rename b"]);

    const poller = fs.watchFile(`${home}/b`, { interval: 5 }, () => {});
    const appending = setInterval(() => fs.appendFileSync(`${home}/b`, "more"), 10);
    const [now, before] = await once(poller, "change");
    clearInterval(appending);
    fs.unwatchFile(`${home}/b`);
    assert.ok(now.size > before.size);
  }
});

test("a disposable directory goes with all that it holds", async () => {
  const { fs } = await openMemory();
  const [now, later] = [fs.mkdtempDisposableSync("/a"), await fs.promises.mkdtempDisposable("/b")];
  for (const { path } of [now, later]) fs.writeFileSync(`${path}/file`, "");
  now[Symbol.dispose]();
  await later[Symbol.asyncDispose]();
  assert.deepEqual(fs.readdirSync("/"), []);
});

test("a stream that is given a descriptor leaves the file's contents alone", async () => {
  const { fs } = await openMemory();
  fs.writeFileSync("/f", "0123456789");
  await once(
    fs.createWriteStream("/f", { fd: fs.openSync("/f", "r+"), start: 2 }).end("ab"),
    "close",
  );
  const handle = await fs.promises.open("/f");
  assert.equal((await fs.createReadStream(null, { fd: handle }).toArray()).join(""), "01ab456789");
});

test("a synchronous call works while asynchronous ones wait for the disk", async (t) => {
  const image = `${scratch(t)}/disk.img`;
  await mkfs(image, { size: "64M" });
  const volume = await openImage(image, { cacheSize: "64K" });
  const slow = [1, 2, 3].map((seed) =>
    volume.writeFile(`/${seed}`, noise(3 * MIB, seed), { flush: true }),
  );
  for (let turn = 0; turn < 20; turn++) {
    volume.appendFileSync("/log", "x", { flush: true });
    slow.push(volume.sync());
    await new Promise(setImmediate);
  }
  await Promise.all(slow);
  assert.deepEqual(
    [volume.statSync("/log").size, volume.readFileSync("/2")],
    [20, noise(3 * MIB, 2)],
  );
  await volume.close();
});
