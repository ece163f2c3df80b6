import assert from "node:assert/strict";
import { join } from "node:path";
import { attempt, REPOSITORY, run } from "../support/mounts.js";
import { plantedCopy } from "../support/planted.js";
import { SCALE, SEED, test } from "../support/test.js";

const simulation = (checkout, histories, cuts) => [
  join(checkout, "test/simulator/run.js"),
  ...["--seed", `${(SEED - 1) * 1e6 + 1}`, "--histories", `${histories}`, "--cuts", `${cuts}`],
];

test("simulated histories fit a serial order, and survive their power cuts", (t) => {
  const said = run(process.execPath, simulation(REPOSITORY, 3000 * SCALE, 3));
  t.diagnostic(said.trim().replace(/\n(.*\n)*/, ": "));
  assert.match(said, new RegExp(`^${3000 * SCALE} histories and \\d{4,} crash states passed`, "m"));
});

test("a read that fails while the last orphan is freed leaks nothing", () => {
  run(process.execPath, ["test/simulator/run.js", "--seed", "6608", "--histories", "1"], {
    cwd: REPOSITORY,
  });
});

/** Each is a file of the build, some text in it, what replaces that, and what must be reported. */
const FAULTS = {
  "a rename locks its directories in the other order": [
    "core/filesys/rename.js",
    "fromFirst ? [from.parent, to.parent] : [to.parent, from.parent]",
    "fromFirst ? [to.parent, from.parent] : [from.parent, to.parent]",
    /every thread sleeps:(\n .*)*thread \d waits for inode \d+, held by thread/,
  ],
  "a commit does not flush the data before its record": [
    "journal/journal.js",
    "yield* this.flushHomes();",
    "yield* this.checksums.save();",
    /after a power cut/,
  ],
  "renames across directories do not take turns": [
    "core/filesys/rename.js",
    "yield* this.acrossDirectories.acquire();",
    "yield* this.acrossDirectories.acquire(true);",
    /no serial order|every thread sleeps/,
  ],
  "a freed block is reused before the commit": [
    "core/free-map.js",
    "this.awaitingCommit++;",
    "clearBit(committed, bit);",
    /after a power cut|"reader".*: EIO/,
  ],
  "a read does not wait for a run that goes past the slots": [
    "cache/bypass.js",
    "if (this.dirtyCount === 0)",
    "if (this.dirtyCount >= 0)",
    /EIO|no serial order|fails its checksum/,
  ],
  "a slot stays pinned": [
    "cache/cache.js",
    "if (--slot.pinCount === 0)",
    "if (slot.pinCount === 0)",
    /still pinned/,
  ],
  "freed blocks are discarded before the commit": [
    "core/free-map.js",
    "const encoded = SummaryFields.encode(summary);",
    "for (const r of this.released.values()) yield* this.discard(r.from, r.to); $&",
    /after a power cut/,
  ],
  "a table of snapshots is not flushed before the superblock leads to it": [
    "snapshots/store.js",
    "yield* this.medium.device.flush();",
    "",
    /after a power cut|snapshots is damaged/,
  ],
  "a deleted snapshot hands nothing to the one before": [
    "snapshots/changes.js",
    "isHandedOn(catalogue, index, earlier, block)",
    "false",
    /no serial order|is not an inode|drifted/,
  ],
  "a restore does not record its intent": [
    "snapshots/changes.js",
    "yield* store.publish(store.catalogue, id);",
    ";",
    /after a power cut/,
  ],
  "a reader's blocks are not copied aside": [
    "snapshots/readers.js",
    "reader.saved = reader.saved.with(entries);",
    "",
    /no serial order/,
  ],
};

for (const [fault, [file, text, replacement, report]] of Object.entries(FAULTS)) {
  test(`the simulator notices when ${fault}, and its seed replays that`, (t) => {
    const copy = plantedCopy(t, file, text, replacement);
    const { status, stdout } = attempt(process.execPath, simulation(copy, 20_000, 4));
    assert.match(stdout, report);
    assert.equal(status, 1);
    const flags = /npm run simulate -- (.*)/.exec(stdout)[1];
    t.diagnostic(flags);
    const again = attempt(process.execPath, [simulation(copy)[0], ...flags.split(" ")]);
    const story = (said) => said.slice(said.indexOf("{"), said.search(/^ +at /m));
    assert.equal(story(again.stdout), story(stdout));
  });
}
