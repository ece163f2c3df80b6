/**
 * Plants the bugs of docs/cache-tests.md in a copy of the build, and shows that T1-T3 catch them.
 */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { attempt, REPOSITORY } from "../support/mounts.js";
import { plantedCopy } from "../support/planted.js";
import { test } from "../support/test.js";

/**
 * Each is a test, a bug, a file of the build, some text in it, and what is put before that text.
 */
const BUGS = [
  [
    "T1",
    "closing a file drops the cache's clean blocks",
    "api/open-file.js",
    "this.volume.inodes.release(this.number);",
    "const { cache } = this.volume.disk; for (const s of cache.clock.slots) if " +
      "(!s.dirty) cache.discard(s.block);",
  ],
  [
    "T1",
    "the most recently used clean block is the victim",
    "cache/clock.js",
    "for (let slot = this.empty.pop();",
    "const last = this.slots.findLast((s) => s.block > 0 && !s.dirty && !s.pinCount && " +
      "s.state === 'idle' && !s.broughtBy); if (last) return last;",
  ],
  [
    "T2",
    "the cache writes through",
    "core/inode/data.js",
    "if (done < STREAM_BYTES)",
    "yield* this.cache.flush();",
  ],
  [
    "T2",
    "eviction forgets to write a dirty victim back",
    "cache/cache.js",
    "if (!victim)",
    "if (this.dirty.delete(victim)) victim.dirty = false;",
  ],
  [
    "T3",
    "a whole sector is read before it is overwritten",
    "core/inode/data.js",
    "const keepsBytes =",
    'if (age === "old") yield* this.cache.read(block, "data");',
  ],
  [
    "T3",
    "a new sector is zeroed on the device before it is written",
    "core/inode/data.js",
    "const keepsBytes =",
    'if (age === "new") yield* this.disk.journal.write([block], [Buffer.alloc(blockSize)]);',
  ],
];

for (const [name, bug, file, place, planted] of BUGS) {
  test(`${name} fails when ${bug}`, (t) => {
    const copy = plantedCopy(t, file, place, `${planted} $&`);
    const args = [
      "--test-reporter=tap",
      `--test-name-pattern=^${name}`,
      "test/cache/course-tests.test.js",
    ];
    const { status, stdout } = attempt(process.execPath, args, {
      cwd: copy,
      env: { PATH: process.env.PATH },
    });
    const said = [
      ...stdout.matchAll(/^(?:# (?=.*device)(?!Subtest)| {2}error: (?:'|\|-\n +))(.*?)'?$/gm),
    ].map(([, line]) => line);
    for (const line of said) t.diagnostic(line);
    assert.equal(status, 1);
    assert.match(said.join(), / should /);
    const report = fs.readFileSync(join(REPOSITORY, "docs/cache-tests.md"), "utf8");
    for (const line of said)
      assert.ok(report.includes(line), `docs/cache-tests.md should quote: ${line}`);
  });
}
