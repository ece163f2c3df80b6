/** The same calls, in each of their three forms, on `node:fs` and on a volume. */
import assert from "node:assert/strict";
import { once } from "node:events";
import nodeFs from "node:fs";
import { inspect, isDeepStrictEqual } from "node:util";
import { mkfs, openImage, openMemory } from "../../dist/index.js";
import { until } from "../support/mounts.js";
import { ARGUMENTS, FORMS, Side, WRONG } from "../support/node-calls.js";
import { settled } from "../support/node-differences.js";
import { defer, MIB, noise, randomFor, SCALE, scratch, test } from "../support/test.js";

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
    const [{ fs }, home] = [await openMemory({ size: "32M" }), scratch(t)];
    const sides = [nodeFs, fs].map((one) => new Side(one, form, home));
    defer(t, () => sides[0].closeAll());
    const [worked, refusals, differences] = [new Set(), new Set(), new Map()];
    const names = Object.keys(ARGUMENTS);
    for (let count = 0, isInStep = false; count < 3000 * SCALE; count++) {
      if (count % 25 === 0 || !isInStep) for (const side of sides) await side.reset();
      const signature = names[count % 2 ? random.below(names.length) : (count / 2) % names.length];
      const [[name], choices] = [signature.split(" "), ARGUMENTS[signature]];
      const spoiled = random.below(4 * choices.length);
      const args = choices.map((values, at) =>
        random.pick(at === spoiled ? (values.wrong ?? WRONG) : values),
      );
      const outcomes = [await sides[0].call(name, args), await sides[1].call(name, args)];
      if (outcomes[0].error) refusals.add(outcomes[0].error);
      else worked.add(signature);
      isInStep = isDeepStrictEqual(sides[0].tree(), sides[1].tree());
      const [theirs, ours] = settled({ form, name, args, isInStep }, ...outcomes);
      // A difference that is allowed may still have moved a descriptor's position on one side.
      isInStep &&= isDeepStrictEqual(...outcomes.map(({ error, result }) => [error, result]));
      const fields = Object.keys({ ...theirs, ...ours }).filter(
        (key) => !isDeepStrictEqual(theirs[key], ours[key]),
      );
      if (fields.length === 0) continue;
      isInStep = false;
      const shown = fields.includes("error") ? ["error"] : fields;
      const values = shown.map((key) => [key, theirs[key], ours[key]]);
      const line = inspect([args, ...values], { breakLength: Infinity, compact: true, depth: 3 });
      differences.set(`${name} ${theirs.error} ${ours.error} ${shown}`, `${name} ${line}`);
    }
    const report = [...differences.values()].sort().join("\n");
    assert.ok(differences.size === 0, `[arguments, [field, Node's, ours]]\n${report}`);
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
