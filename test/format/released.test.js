/**
 * Images of each released format, which every later release must read whole. Each was cut off by
 * a crash, so it also holds committed transactions and an orphan. Never remake one.
 */

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { dataRangesOf } from "../../dist/api/tree.js";
import { Volume } from "../../dist/core/volume.js";
import { systemEnvironment } from "../../dist/host/environment.js";
import { openGate } from "../../dist/host/image/gate.js";
import { openImage } from "../../dist/index.js";
import { pintosfs } from "../support/mounts.js";
import { scratch, test, testEachProfile } from "../support/test.js";

const fixture = (name) => fs.readFileSync(new URL(`../fixtures/${name}`, import.meta.url));

/** For each path: its metadata, and a hash of its target or data and its extended attributes. */
async function manifestOf(image, readOnly, top = "/") {
  const library = await openImage(image, { readOnly });
  const found = [];
  for (const path of await library.readdir(top, { recursive: true }))
    found.push([path, await library.lstat(top + path, { bigint: true })]);
  await library.close();

  const volume = await Volume.open(await openGate(image, { access: "read" }), {
    environment: systemEnvironment(),
    readOnly: true,
  });
  const lines = [];
  for (const [path, stats] of found) {
    const [number, hash] = [Number(stats.ino), createHash("sha256")];
    if (stats.isSymbolicLink()) hash.update(await volume.run(volume.files.readLink(number)));
    for (const [start, end] of stats.isFile()
      ? await volume.run(dataRangesOf(volume, number))
      : []) {
      const bytes = Buffer.alloc(end - start);
      await volume.run(volume.files.read(number, start, bytes));
      hash.update(`${start}`).update(bytes);
    }
    for (const { name, value } of await volume.run(volume.xattrs.list(number)))
      hash.update(name).update(value);
    const { mode, nlink, uid, gid, rdev, size, mtimeNs } = stats;
    const name = path.replace(/n{200}/, "n...");
    lines.push(
      [
        name,
        mode.toString(8),
        nlink,
        uid,
        gid,
        rdev,
        size,
        mtimeNs,
        hash.digest("hex").slice(0, 16),
      ].join(" "),
    );
  }
  await volume.run(volume.close());
  return `${lines.join("\n")}\n`;
}

testEachProfile(
  "an image of format version 1 reads whole, recovers, and stays clean",
  async (t, profile) => {
    const image = join(scratch(t), "disk.img");
    fs.writeFileSync(image, gunzipSync(fixture(`v1-${profile}.img.gz`)));
    assert.equal(JSON.parse(pintosfs("info", image, "--json")).state, "needs recovery");
    for (const readOnly of [true, false]) {
      assert.equal(await manifestOf(image, readOnly), fixture(`v1-${profile}.txt`).toString());
      assert.match(pintosfs("fsck", image), /: clean/);
    }
  },
);

test("an image with access lists and chattr flags reads whole, and stays protected", async (t) => {
  const image = join(scratch(t), "disk.img");
  fs.writeFileSync(image, gunzipSync(fixture("v1-features.img.gz")));
  assert.equal(await manifestOf(image, false), fixture("v1-features.txt").toString());
  assert.match(pintosfs("fsck", image), /: clean/);
  const volume = await openImage(image);
  await assert.rejects(volume.appendFile("/immutable", "more"), { code: "EPERM" });
  await assert.rejects(volume.writeFile("/log", "other"), { code: "EPERM" });
  await volume.appendFile("/log", "more");
  await volume.mkdir("/shared/new");
  assert.equal((await volume.stat("/shared/new")).mode & 0o777, 0o770);
  await volume.close();
});

test("an image with snapshots reads whole, recovers, and restores the oldest", async (t) => {
  const image = join(scratch(t), "disk.img");
  fs.writeFileSync(image, gunzipSync(fixture("v1-snapshots.img.gz")));
  const expected = fixture("v1-snapshots.txt").toString();
  for (const readOnly of [true, false]) {
    assert.equal(await manifestOf(image, readOnly, "/.snapshots/"), expected);
    assert.match(pintosfs("fsck", image), /: clean/);
  }
  assert.equal(pintosfs("cat", `${image}:/small`), "in the log\n");
  pintosfs("snapshot", "restore", image, "first");
  assert.equal(await manifestOf(image, true), expected.match(/(?<=^first\/).*\n/gm).join(""));
  assert.equal(await manifestOf(image, true, "/.snapshots/"), expected);
});
