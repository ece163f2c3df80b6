/** Calls that take a signal, aborted at each moment of their lives. */
import assert from "node:assert/strict";
import { getEventListeners, once } from "node:events";
import nodeFs from "node:fs";
import { setImmediate } from "node:timers/promises";
import { promisify } from "node:util";
import { openMemory } from "../../dist/index.js";
import { MIB, noise, scratch, test } from "../support/test.js";

const ABORTED = { name: "AbortError", code: "ABORT_ERR", cause: "why" };
const DATA = noise(3 * MIB);
const CALLS = {
  readFile: (fs, path, options) => promisify(fs.readFile)(path, options),
  writeFile: (fs, path, options) => promisify(fs.writeFile)(path, DATA, options),
  appendFile: (fs, path, options) => promisify(fs.appendFile)(path, DATA, options),
  "promises.readFile": (fs, path, options) => fs.promises.readFile(path, options),
  "promises.writeFile": (fs, path, options) => fs.promises.writeFile(path, DATA, options),
  "promises.appendFile": (fs, path, options) => fs.promises.appendFile(path, [DATA], options),
};

test("a call that is aborted as it starts fails as Node's does, and leaves the same", async (t) => {
  const [volume, home] = [await openMemory(), scratch(t)];
  volume.mkdirSync(home, { recursive: true });
  for (const [name, call] of Object.entries(CALLS)) {
    const left = [];
    for (const fs of [nodeFs, volume.fs]) {
      fs.writeFileSync(`${home}/file`, "old");
      const control = new AbortController();
      const started = call(fs, `${home}/file`, { signal: control.signal });
      control.abort("why");
      await assert.rejects(started, ABORTED, name);
      left.push(fs.readFileSync(`${home}/file`, "latin1"));
    }
    assert.equal(left[1], left[0], name);
  }
});

test("a call that is aborted at any turn before its answer fails, and stops its work", async () => {
  const { fs } = await openMemory({ size: "32M" });
  for (const [name, call] of Object.entries(CALLS)) {
    const sizes = new Set();
    for (let turns = 0, isAnswered = false; !isAnswered; turns++) {
      fs.writeFileSync("/file", /read/.test(name) ? DATA : "");
      const control = new AbortController();
      const started = call(fs, "/file", { signal: control.signal }).finally(() => {
        isAnswered = true;
      });
      for (let turn = 0; turn < turns; turn++) await setImmediate();
      if (isAnswered) {
        assert.ok(DATA.equals((await started) ?? fs.readFileSync("/file")), name);
        assert.ok(turns > 4, name);
        break;
      }
      control.abort("why");
      await assert.rejects(started, ABORTED, name);
      isAnswered = false;
      sizes.add(fs.statSync("/file").size);
    }
    assert.ok(/read/.test(name) || sizes.size > 4, `${name} left ${[...sizes]}`);
  }
});

test("stat heeds a signal, sync calls ignore one, and close waits for such a call", async () => {
  const volume = await openMemory();
  const control = new AbortController();
  const { signal } = control;
  const started = volume.stat("/", { signal });
  control.abort("why");
  await assert.rejects(started, ABORTED);
  volume.writeFileSync("/file", "text", { signal });
  assert.equal(volume.readFileSync("/file", { signal, encoding: "utf8" }), "text");
  const reading = volume.readFile("/file", { signal: new AbortController().signal });
  await volume.close();
  assert.equal(`${await reading}`, "text");
});

test("a watcher ends with its signal, and lets go of it when closed", async (t) => {
  const [volume, home] = [await openMemory(), scratch(t)];
  volume.mkdirSync(home, { recursive: true });
  for (const fs of [nodeFs, volume.fs]) {
    const control = new AbortController();
    const { signal } = control;
    const closed = fs.watch(home, { signal });
    closed.close();
    await once(closed, "close");
    assert.equal(getEventListeners(signal, "abort").length, 0);
    const [watcher, next] = [
      fs.watch(home, { signal }),
      fs.promises.watch(home, { signal }).next(),
    ];
    control.abort("why");
    await Promise.all([once(watcher, "close"), assert.rejects(next, ABORTED)]);
    await once(fs.watch(home, { signal }), "close");
  }
});
