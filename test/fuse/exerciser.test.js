import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { mounted, mountTest } from "../support/mounts.js";
import { dropPageCache, FALLOC, fallocate, throughMapping } from "../support/syscalls.js";
import { KIB, randomFor, SCALE, scratch } from "../support/test.js";

/** Runs the same random operations on two files, and compares all that they return. */
function exercise(random, paths, count, span) {
  const fds = paths.map((path) => fs.openSync(path, "w+"));
  const pool = random.bytes(128 * KIB);
  const operations = {
    read(fd, { position, length }) {
      const buffer = Buffer.allocUnsafe(length);
      return buffer.subarray(0, fs.readSync(fd, buffer, 0, length, position));
    },
    write: (fd, { position, bytes }) => fs.writeSync(fd, bytes, 0, bytes.length, position),
    truncate: (fd, { position }) => fs.ftruncateSync(fd, position),
    punch: (fd, { position, length }) => fallocate(fd, FALLOC.punchHole, position, length),
    zero: (fd, { position, length }) => fallocate(fd, FALLOC.zeroRange, position, length),
    reserve: (fd, { position, length }) => fallocate(fd, length % 2, position, length),
    mapRead: (fd, { position, inside }) =>
      inside > 0 && throughMapping(fd, position, Buffer.alloc(inside), "read"),
    mapWrite: (fd, { position, bytes, inside }) =>
      inside > 0 &&
      throughMapping(fd, position, bytes.subarray(0, inside), "write", { sync: false }),
    // Otherwise the kernel would answer nearly every read itself. The host's file is spared it.
    forget: (fd) => fd === fds[1] || Boolean(dropPageCache(fd) + 1),
  };
  const kinds = [...Object.keys(operations), "read", "read", "read", "write", "write", "write"];
  try {
    for (let step = 0; step < count; step++) {
      const kind = random.pick(kinds);
      const length = 1 + random.below(random.pick([100, 5000, 20_000, 64 * KIB]));
      const position = random.below(random.below(20) ? span : 5000);
      const bytes = pool.subarray(random.below(64 * KIB)).subarray(0, length);
      const inside = Math.min(length, fs.fstatSync(fds[1]).size - position);
      const [ours, hosts] = fds.map((fd) => [
        operations[kind](fd, { position, length, bytes, inside }),
        fs.fstatSync(fd).size,
      ]);
      assert.deepEqual(ours, hosts, `step ${step}: ${kind} of ${length} at ${position}`);
    }
  } finally {
    for (const fd of fds) fs.closeSync(fd);
  }
}

const RUNS = [
  ["standard", "rw", 40_000],
  ["standard", "writeback_cache", 40_000],
  ["pintos", "rw", 10_000],
  ["pintos", "direct_io", 5000],
];

for (const [profile, options, count] of RUNS) {
  mountTest(
    `${count * SCALE} random reads, writes, truncates, ` +
      `holes and mappings match a host file (${profile}, ${options})`,
    (t) => {
      const volume = mounted(t, { profile, flags: ["-o", options] });
      const paths = [volume.path("file"), join(scratch(t), "file")];
      exercise(randomFor(t), paths, count * SCALE, 512 * KIB);
      volume.remount();
      assert.ok(fs.readFileSync(paths[0]).equals(fs.readFileSync(paths[1])));
      volume.finish();
    },
  );
}
