/** The sample volume with three snapshots, and changes before, between and after them. */
import assert from "node:assert/strict";
import { snapshotsOf } from "../snapshots/volumes.js";
import { manifestFrom } from "./damage.js";
import { LONG_NAME, sampleVolume } from "./sample.js";
import { noise } from "./test.js";
import { blocksOf, open } from "./volumes.js";

export const NAMES = ["first", "second", "third"];

/** For each snapshot its manifest, in which a path that cannot be read has "EIO". */
export async function manifestsOf(device) {
  const { volume } = await open(device, { readOnly: true });
  const manifests = {};
  for (const { name, root } of volume.snapshots.all) {
    const failed = [];
    const manifest = await manifestFrom(volume, root, (path, error) => {
      assert.equal(error.code, "EIO", error.stack);
      failed.push([path, "EIO"]);
    });
    manifests[name] = new Map([...manifest, ...failed]);
  }
  return manifests;
}

/** `device` is closed, and `crashed` has two more commits in its log. */
export async function snapshotSample(profile) {
  const sample = await sampleVolume(profile, 2048);
  const { device, blocks, blockSize } = sample;
  let opened = await open(device);
  const overwrite = async (path, index, seed) => {
    const file = await opened.fs.open(path, "r+");
    await file.write(noise(blockSize, seed), 0, blockSize, index * blockSize);
    await file.close();
  };
  await opened.fs.writeFile("/gone", noise(4 * blockSize, 50));
  blocks["/gone"] = await blocksOf(opened, "/gone");
  for (const [index, name] of NAMES.entries()) {
    await snapshotsOf(opened).create(name);
    await overwrite("/docs/deep/medium", index, 60 + index);
    await opened.fs.writeFile(`/docs/after-${name}`, noise(2 * blockSize, 70 + index));
    await opened.fs.unlink(`/wide/${index}${LONG_NAME}`);
    if (index === 1) await Promise.all([opened.fs.unlink("/gone"), overwrite("/sparse", 1, 80)]);
  }
  await opened.fs.close();
  opened = await open(device.fork());
  const { catalogue } = opened.disk.store;
  for (const index of [3, 4]) {
    await overwrite("/docs/deep/medium", index, 90 + index);
    await opened.fs.writeFile(`/logged-${index}`, noise(blockSize, index));
    await opened.fs.sync();
  }
  return { ...sample, catalogue, crashed: opened.device, manifests: await manifestsOf(device) };
}
