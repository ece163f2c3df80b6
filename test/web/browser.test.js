/** `pintosfs/browser` without a browser. `npm run test:browser` tests the rest. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { mkfs, openMemory } from "pintosfs/browser";
import { openImage } from "../../dist/index.js";
import { runAlone } from "../../dist/threads/thread.js";
import { OpfsDevice } from "../../dist/web/opfs-device.js";
import { pintosfs } from "../support/mounts.js";
import { noise, scratch, test, testEachProfile } from "../support/test.js";

testEachProfile("an image that is exported in mid-use is clean and whole", async (t, profile) => {
  const volume = await openMemory({ size: "5000K", profile });
  const data = noise(700_000);
  volume.mkdirSync("/a/b", { recursive: true });
  await volume.promises.writeFile("/a/b/é", data);
  volume.symlinkSync("b/é", "/a/link");
  volume.cpSync("/a", "/c", { recursive: true });
  const fd = volume.openSync("/unlinked", "w+");
  volume.writeSync(fd, data);
  volume.unlinkSync("/unlinked");
  const bytes = Buffer.from(await (await volume.exportImage()).arrayBuffer());
  assert.equal(bytes.length, 5000 * 1024);
  assert.equal(volume.fstatSync(fd).size, data.length);

  const image = join(scratch(t), "disk.img");
  fs.writeFileSync(image, bytes);
  assert.match(pintosfs("fsck", image), /: clean/);
  const opened = [await openImage(image), await openMemory({ image: bytes })];
  const [onNode, imported] = opened.map((one) => ({
    entries: one
      .readdirSync("/", { recursive: true, withFileTypes: true })
      .map((entry) => [entry.parentPath, entry.name, entry.isFile(), entry.isSymbolicLink()]),
    stats: { ...one.statSync("/c/link"), atime: 0, mtime: 0, ctime: 0, birthtime: 0 },
    isWhole: data.equals(one.readFileSync(new URL("file:///c/b/%C3%A9"))),
  }));
  assert.deepEqual(imported, { ...onNode, isWhole: true });
  for (const one of opened) await one.close();
});

test("what is no whole image, and options that do not apply, are refused", async () => {
  const image = await (await openMemory({ size: "4M" })).exportImage();
  await assert.rejects(openMemory({ image: image.slice(0, 2 ** 20) }), /cut short/);
  await assert.rejects(openMemory({ image: noise(9999) }), /not a pintosfs image/);
  await assert.rejects(openMemory({ image: "disk.img" }), /must be a Blob/);
  await assert.rejects(openMemory({ image, size: "8M" }), /size does not go with image/);
});

test("short transfers are finished, and one that makes no progress is an error", async () => {
  const file = Buffer.alloc(2048);
  const handle = {
    getSize: () => file.length,
    read: (into, { at }) => file.copy(into, 0, at, at + 100),
    write: (from, { at }) => Buffer.from(from).copy(file, at, 0, 100),
  };
  const device = new OpfsDevice("disk.img", handle);
  const [blocks, back] = [
    [noise(512, 1), noise(512, 2)],
    [Buffer.alloc(512), Buffer.alloc(512)],
  ];
  await runAlone(device.write(1, blocks));
  await runAlone(device.read(1, back));
  assert.deepEqual(back, blocks);
  await assert.rejects(runAlone(device.read(3, back)), { code: "EIO" });
  for (const count of [0, 2 ** 32 - 8]) {
    handle.write = () => count;
    await assert.rejects(runAlone(device.write(0, blocks)), { code: "ENOSPC" });
  }
});

test("a slip in the options neither erases a volume nor opens an empty one", async () => {
  await assert.rejects(openMemory(new Blob(["image"])), /options must be an object/);
  await assert.rejects(mkfs("disk.img", "8M"), /options must be an object/);
  await assert.rejects(mkfs("disk.img", { image: undefined, force: true }), /must be a Blob/);
});
