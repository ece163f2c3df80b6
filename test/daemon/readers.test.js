/** Commands that read an image while its mount goes on writing. */
import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { buffer, text } from "node:stream/consumers";
import { BIN, mounted, mountTest, start } from "../support/mounts.js";
import { MIB, noise } from "../support/test.js";

/** Starts `cat`, which stalls once its pipe is full. The function that it returns lets it end. */
async function stalledReader(t, operand) {
  const reader = start(t, process.execPath, [BIN, "cat", operand], { stdio: "pipe" });
  await once(reader.stdout, "readable");
  return async () => {
    const [output, complaint] = await Promise.all([buffer(reader.stdout), text(reader.stderr)]);
    return { output, complaint, status: (await reader.ended)[0] };
  };
}

mountTest("a stalled reader gets its file as it was, however much is written", async (t) => {
  const volume = mounted(t, { size: "512M" });
  const [old, other] = [noise(8 * MIB), Buffer.alloc(110 * MIB, 1)];
  fs.writeFileSync(volume.path("big"), old);
  fs.writeFileSync(volume.path("other"), other);
  const finish = await stalledReader(t, `${volume.image}:/big`);
  fs.writeFileSync(volume.path("big"), noise(8 * MIB, 2), { flag: "r+", flush: true });
  fs.writeFileSync(volume.path("other"), other.fill(2), { flag: "r+", flush: true });
  fs.unlinkSync(volume.path("big"));
  fs.writeFileSync(volume.path("new"), other, { flush: true });
  const { output, complaint, status } = await finish();
  assert.deepEqual([complaint, status], ["", 0]);
  assert.ok(output.equals(old));
  volume.finish();
});

mountTest(
  "on a full volume the reader is told to free space, and the writer goes on",
  async (t) => {
    const volume = mounted(t, { size: "64M" });
    const [old, now] = [noise(40 * MIB), noise(40 * MIB, 2)];
    fs.writeFileSync(volume.path("big"), old);
    const finish = await stalledReader(t, `${volume.image}:/big`);
    fs.unlinkSync(volume.path("big"));
    fs.writeFileSync(volume.path("new"), now, { flush: true });
    const { output, complaint, status } = await finish();
    assert.match(complaint, /^pintosfs: .*free some of its space, and try again\n$/);
    assert.equal(status, 1);
    assert.ok(output.equals(old.subarray(0, output.length)));
    volume.remount();
    assert.ok(fs.readFileSync(volume.path("new")).equals(now));
    volume.finish();
  },
);
