/** Volumes on test devices, with their insides in reach. */

import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { Session } from "../../dist/api/session.js";
import { Volume } from "../../dist/core/volume.js";
import { readBlock } from "../../dist/device/device.js";
import { PROFILES } from "../../dist/format/profiles.js";
import { layoutOf, readSuperblock } from "../../dist/format/superblock.js";
import { systemEnvironment } from "../../dist/host/environment.js";
import { fileSystemOver } from "../../dist/node/file-system.js";
import { runAlone } from "../../dist/threads/thread.js";
import { fsck as check } from "../../dist/tools/fsck/fsck.js";
import { pointerTree } from "../../dist/tools/inspect/survey.js";
import { formatVolume } from "../../dist/tools/mkfs.js";
import { TestDevice } from "./devices.js";
import { MIB, randomFor, SEED } from "./test.js";

let opened = 0;

/** Its clock ticks once for each look, and its failures gather in `reports`. */
export function testEnvironment() {
  const reports = [];
  let ticks = 0;
  const now = () => ({
    sec: 1_800_000_000 + Math.floor(++ticks / 1000),
    nsec: (ticks % 1000) * 1e6,
  });
  const random = randomFor(undefined, SEED * 1000 + ++opened).bytes;
  return { ...systemEnvironment({ now, random, report: (error) => reports.push(error) }), reports };
}

export async function formatted(profile, size = 16 * MIB) {
  const device = new TestDevice(size);
  await runAlone(formatVolume(device, { profile: PROFILES[profile], size }, testEnvironment()));
  return device;
}

/** With a cache of 64 blocks in both profiles, and no timer. */
export async function open(device, options = {}) {
  const environment = testEnvironment();
  const { blockSize } = await runAlone(readSuperblock(device, { readOnly: true }));
  const volume = await Volume.open(device, {
    cacheSize: 64 * blockSize,
    commitIntervalMs: 0,
    environment,
    ...options,
  });
  const fs = fileSystemOver(new Session(volume));
  return { device, volume, disk: volume.disk, fs, blockSize, reports: environment.reports };
}

export async function newVolume(profile, size, options) {
  return open(await formatted(profile, size), options);
}

export function fsck(device, options) {
  return check(device, { environment: systemEnvironment({ report: () => {} }), ...options });
}

export async function assertClean(device, context = "") {
  const { problems } = await fsck(device);
  assert.deepEqual(problems, [], `fsck found problems ${context}: ${JSON.stringify(problems)}`);
}

/** Closes a volume, and checks that all went well with it. */
export async function closeAndCheck({ fs, device, reports }) {
  await fs.close();
  assert.deepEqual(reports, []);
  await assertClean(device);
}

/** Where a file's inode, pointers and contents are. */
export async function blocksOf({ fs, volume }, path) {
  const inode = await volume.run(volume.inodes.load((await fs.lstat(path)).ino));
  const found = {
    inode: inode.number,
    pointers: [],
    data: [],
    xattrs: await volume.run(volume.xattrs.blocksOf(inode)),
  };
  const gather = (nodes) => {
    for (const { block, count, children } of nodes) {
      if (children) found.pointers.push(block) && gather(children);
      else for (let index = 0; index < count; index++) found.data.push(block + index);
    }
  };
  gather(await volume.run(pointerTree(volume, inode)));
  return found;
}

/** Edits a block of a closed volume. With `reseal`, its checksum is made to match. */
export async function tamper(device, block, edit, { reseal = true } = {}) {
  const layout = layoutOf(await runAlone(readSuperblock(device, { useBackup: true })));
  const data = await runAlone(readBlock(device, block, layout.blockSize));
  edit(data);
  await runAlone(device.write(block, [data]));
  if (!reseal) return;
  const table = await runAlone(readBlock(device, layout.checksumBlock(block), layout.blockSize));
  table.writeUInt32LE(crc32(data, block), layout.checksumOffset(block));
  await runAlone(device.write(layout.checksumBlock(block), [table]));
}
