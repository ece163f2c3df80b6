/** `pintosfs/browser` in a worker of Chromium's, on the origin's private filesystem. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { build } from "esbuild";
import { mkfs, openImage } from "../../dist/index.js";
import { killerOf, serve, visit } from "../support/browser.js";
import { mountTest, pintosfs, REPOSITORY, run, unmountAfter, until } from "../support/mounts.js";
import { randomFor, scratch, test } from "../support/test.js";
import { contentsOf } from "./site/contents.js";

const { outputFiles } = await build({
  entryPoints: [join(REPOSITORY, "test/web/site/worker.js")],
  bundle: true,
  write: false,
  format: "esm",
  // isomorphic-git needs this.
  inject: [join(REPOSITORY, "scripts/buffer-global.js")],
});
const WORKER = outputFiles[0].text;

function inWorker(page, ...job) {
  const start = (message) =>
    new Promise((done, fail) => {
      const worker = new Worker("/script.js", { type: "module" });
      worker.onerror = (event) => fail(new Error(event.message));
      worker.onmessage = ({ data }) => {
        if ("synced" in data) window.onSynced(data.synced);
        else if (data.error) fail(new Error(data.error));
        else done(data.result);
      };
      worker.postMessage(message);
    });
  return page.evaluate(start, job);
}

mountTest(
  "git verifies, through a mount, what isomorphic-git committed in a browser",
  async (t) => {
    const { origin, image } = await serve(t, WORKER);
    const commits = await inWorker(await visit(t, origin), "commit");
    assert.match(pintosfs("fsck", image), /: clean/);
    const directory = scratch(t);
    unmountAfter(t, directory);
    pintosfs("mount", image, directory);
    const git = (...args) => run("git", ["-C", join(directory, "repo"), ...args]).trim();
    git("fsck", "--full", "--strict");
    assert.deepEqual(git("log", "--format=%H").split("\n"), commits);
    assert.equal(git("status", "--porcelain"), "");
    assert.deepEqual(fs.readFileSync(join(directory, "repo/file-4")), Buffer.from(contentsOf(4)));
  },
);

test("all that was synced outlives a browser that is killed under load", async (t) => {
  const { origin, image } = await serve(t, WORKER);
  const [profile, random] = [scratch(t), randomFor(t)];
  let page = await visit(t, origin, profile);
  let synced = -1;
  for (let round = 0; round < 3; round++) {
    const first = synced + 1;
    const kill = await killerOf(page);
    await page.exposeFunction("onSynced", (index) => {
      synced = Math.max(synced, index);
    });
    const load = inWorker(page, "load", first).catch((error) => error);
    await Promise.race([until(() => synced >= first + 20), load.then(assert.ifError)]);
    await sleep(random.below(200));
    await kill();

    page = await visit(t, origin, profile);
    await inWorker(page, "uploadFile", "load.img");
    pintosfs("fsck", image);
    const volume = await openImage(image);
    for (let index = 0; index <= synced; index++)
      assert.ok(volume.readFileSync(`/file-${index}`).equals(contentsOf(index)), `file ${index}`);
    await volume.close();
    assert.match(pintosfs("fsck", image), /: clean/);
  }
  t.diagnostic(`${synced + 1} files were synced`);
});

test("a worker imports an image that Node made, and opens volumes in memory", async (t) => {
  const { origin, image } = await serve(t, WORKER);
  await mkfs(image, { size: "3M", profile: "pintos" });
  const volume = await openImage(image);
  volume.writeFileSync("/from-linux", "hello");
  await volume.close();
  const page = await visit(t, origin);
  const { text, write } = await inWorker(page, "importImage");
  assert.equal(text, "hello");
  assert.match(write, /^EROFS/);
  assert.match(pintosfs("fsck", image), /: clean/);
  assert.equal(await inWorker(page, "memory"), "in memory");
});

test("snapshots outlast closing a volume on OPFS, and go along with its image", async (t) => {
  const { origin, image } = await serve(t, WORKER);
  const expected = ["kept", "changed", "added", "a", "kept"];
  assert.deepEqual(await inWorker(await visit(t, origin), "snapshots"), [expected, expected]);
  const volume = await openImage(image);
  assert.equal(volume.readFileSync("/.snapshots/fixture/a", "utf8"), "kept");
  await volume.close();
});

test("a second writer, formatting over data and a size past the quota are refused", async (t) => {
  const { origin } = await serve(t, WORKER);
  const page = await visit(t, origin);
  const session = await page.context().newCDPSession(page);
  await session.send("Storage.overrideQuotaForOrigin", { origin, quotaSize: 32 * 2 ** 20 });
  const results = await inWorker(page, "refusals");
  const expected = {
    busy: /^EBUSY: .*another tab or worker/,
    volume: /^EEXIST: disk.img already holds a pintosfs filesystem/,
    data: /^EEXIST: notes already holds data/,
    missing: /^ENOENT: cannot open missing.img/,
    badImage: /^EINVAL: .*not a pintosfs image/,
    quota: /^ENOSPC: .*no more storage/,
    kept: /^kept$/,
    forced: /^$/,
  };
  for (const [name, pattern] of Object.entries(expected)) assert.match(results[name], pattern);
});
