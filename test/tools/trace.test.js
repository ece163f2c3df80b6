import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { summaryLines } from "../../dist/cli/text/trace-summary.js";
import { askMount } from "../../dist/daemon/control/client.js";
import { Atlas } from "../../dist/tools/inspect/atlas.js";
import {
  BIN,
  mounted,
  mountTest,
  NOBODY,
  onTerminal,
  pintosfs,
  run,
  start,
  tryPintosfs,
} from "../support/mounts.js";
import { MIB, noise, randomFor, test, testEachProfile } from "../support/test.js";
import { closeAndCheck, newVolume } from "../support/volumes.js";

function totalsOf(operations) {
  const steps = operations.flatMap((operation) => operation.steps);
  const sum = (kind) =>
    steps.reduce((all, step) => all + (step.kind === kind ? (step.count ?? 1) : 0), 0);
  return ["hit", "miss", "evict", "fetch", "read", "write", "flush", "commit"].map(sum);
}

function countersOf({ cache, device, journal }) {
  const { hits, misses, evictions, readAhead } = cache;
  return [
    hits,
    misses,
    evictions,
    readAhead,
    device.reads,
    device.writes,
    device.flushes,
    journal.commits,
  ];
}

testEachProfile(
  "a trace adds up to the statistics, and labels blocks as inspect does",
  async (t, profile) => {
    const { pick, below } = randomFor(t);
    const opened = await newVolume(profile, 64 * MIB);
    const { fs: library, volume, blockSize } = opened;
    for (const name of ["/a", "/b"]) await library.mkdir(name);
    await library.resetStatistics();
    const all = [];
    const trace = await library.trace((operation) => all.push(operation));
    const path = () => `${pick(["/a", "/b"])}/${`${below(40)}`.padEnd(pick([1, 200]), "n")}`;
    const write = async (name, blocks, at) => {
      const file = await library.open(name, fs.constants.O_RDWR | fs.constants.O_CREAT);
      await file
        .write(noise(blocks * blockSize), 0, blocks * blockSize, at * blockSize)
        .finally(file.close);
    };
    const keeping = [
      () => write(path(), below(40), pick([0, 80, 920])),
      () => library.readFile(path()),
      () => library.sync(),
    ];
    const dropping = [() => library.unlink(path()), () => library.rename(path(), path())];
    const work = async (actions, count) => {
      const one = () => pick(actions)().catch((error) => assert.equal(error.code, "ENOENT"));
      for (let done = 0; done < count; done += 3) await Promise.all([one(), one(), one()]);
      await library.statfs("/");
      await library.sync();
    };
    await work([...keeping, ...keeping, ...dropping], 400);
    // From here on no block changes hands, so each label can be held against the final state.
    const settled = all.length;
    await work(keeping, 200);
    await trace.stop();
    assert.deepEqual(totalsOf(all), countersOf(library.statistics()));
    assert.ok(totalsOf(all).every((total, index) => total > 0 || index === 3));

    const atlas = await volume.run(new Atlas(volume).fill());
    const labelled = all.slice(settled).flatMap(({ steps }) => steps.filter((step) => step.label));
    for (const { block, count = 1, label, kind } of labelled) {
      for (const at of [block, block + count - 1]) {
        assert.equal(
          label.replace(/^log: .*/s, "log"),
          atlas.labelOf(at),
          `${kind} of block ${at}`,
        );
      }
    }
    assert.ok(labelled.length > 1000);
    assert.deepEqual([volume.disk.cache.watchers, volume.scheduler.watchers], [[], []]);
    await closeAndCheck(opened);
  },
);

testEachProfile(
  "the trace of a mount adds up to what stats reports",
  (t, profile) => {
    const volume = mounted(t, { profile, flags: ["-o", "direct_io"] });
    pintosfs("stats", volume.directory, "--reset");
    const script = "mkdir d; seq 50000 > d/f; cp d/f g; cat g > /dev/null; mv g d; rm d/f";
    const lines = pintosfs(
      "trace",
      volume.directory,
      "--json",
      "--",
      "env",
      "-C",
      volume.directory,
      "sh",
      "-c",
      script,
    );
    const operations = lines
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));
    assert.deepEqual(
      totalsOf(operations),
      countersOf(JSON.parse(pintosfs("stats", volume.directory, "--json"))),
    );
    const [{ block, label }] = operations
      .find(({ name, path }) => name === "mkdir" && path === "/d")
      .steps.filter((step) => step.access === "overwrite");
    assert.equal(
      pintosfs("inspect", volume.image, "--block", `${block}`).split("\n")[0],
      `block ${block}: ${label}`,
    );
    volume.finish();
  },
  mountTest,
);

mountTest("a trace shows each block of an operation once, and every event with -v", (t) => {
  const volume = mounted(t, { profile: "pintos", flags: ["-o", "direct_io"] });
  fs.writeFileSync(volume.path("a"), "text");
  fs.mkdirSync(volume.path("d"));
  const move = (flags, ...paths) => {
    const said = pintosfs(
      "trace",
      volume.directory,
      ...flags,
      "--",
      "mv",
      ...paths.map((path) => volume.path(path)),
    );
    return /^rename.*\n((?: .*\n)+)/m.exec(said)[1].trim().split("\n");
  };
  assert.deepEqual(
    move([], "a", "d/a")
      .map((line) => line.trim().replace(/ +/g, " "))
      .sort(),
    [
      "1 inode of / hit, changed",
      "2085 inode of /d/a hit, changed",
      "2086 inode of /d hit, changed",
    ],
  );
  assert.ok(move(["-v"], "d/a", "a").length > 6);
  volume.finish();
});

test("a brief trace joins neighbours with one story, and reports each block once", () => {
  const use = (kind, block, access) => ({ kind, block, access, label: "data" });
  const steps = [
    ...[11, 10, 12].map((block) => use("miss", block, "overwrite")),
    use("spare", 5),
    { kind: "write", block: 10, count: 2, label: "data" },
    { kind: "read", block: 20, count: 1, label: "data" },
    ...[use("miss", 20, "read"), use("hit", 20, "update"), use("evict", 20)],
    { kind: "flush" },
  ];
  assert.deepEqual(
    summaryLines({ name: "write", path: "/f", error: "ENOSPC", steps }).map((line) =>
      line.trim().replace(/ +/g, " "),
    ),
    [
      "write /f fails with ENOSPC",
      "10-11 data new, written to disk",
      "12 data new",
      "20 data miss, changed, evicted",
    ],
  );
});

mountTest("a trace says when the kernel answered, and is only for the mount's owner", (t) => {
  const volume = mounted(t, { flags: ["-o", "allow_other,noatime"] });
  fs.writeFileSync(volume.path("file"), "text");
  run("cat", [volume.path("file")]);
  const { stderr, status } = tryPintosfs([
    "trace",
    volume.directory,
    "--",
    "sh",
    "-c",
    'cat "$0"; exit 3',
    volume.path("file"),
  ]);
  assert.match(stderr, /kernel's own cache answered.*mount with -o direct_io/);
  assert.equal(status, 3);
  // This also loads koffi, from a clone that the other user may not be able to read.
  assert.ok(askMount(volume.directory, "status"));
  process.seteuid(NOBODY);
  try {
    for (const question of ["trace", "labels", "snapshot"])
      assert.throws(() => askMount(volume.directory, question), { code: "EPERM" });
  } finally {
    process.seteuid(0);
  }
});

mountTest(
  "a reader that has stopped does not hold up the mount, and learns what it missed",
  async (t) => {
    const volume = mounted(t, { profile: "pintos", flags: ["-o", "direct_io"] });
    const reader = start(t, process.execPath, [BIN, "trace", volume.directory], {
      stdio: ["ignore", "ignore", "pipe"],
    });
    await once(reader.stderr, "data");
    reader.kill("SIGSTOP");
    run("dd", ["if=/dev/zero", `of=${volume.path("file")}`, "bs=1M", "count=70"]);
    const said = reader.stderr.toArray();
    for (const signal of ["SIGCONT", "SIGINT"]) reader.kill(signal);
    assert.match((await said).join(""), /\d+ operations were dropped/);
    volume.finish();
  },
);

mountTest(
  "a mounted image shows one state while it changes, and its slots have names",
  async (t) => {
    const volume = mounted(t, { profile: "pintos" });
    fs.writeFileSync(volume.path("mover"), noise(3000));
    const screen = onTerminal(
      ["stats", volume.directory, "--watch"],
      ["timeout", "--foreground", "1"],
    );
    assert.match(screen, /free map/);
    assert.match(screen, /\* ?data \/mover/);
    for (const name of ["a", "b"]) fs.mkdirSync(volume.path(name));
    fs.renameSync(volume.path("mover"), volume.path("a/mover"));
    const loop =
      'for (;;) for (const [a, b] of ["ab", "ba"]) fs.renameSync(a + "/mover", b + "/mover")';
    const mover = start(t, process.execPath, ["-e", loop], { cwd: volume.directory });
    for (let look = 0; look < 6; look++) {
      assert.equal(pintosfs("ls", "-R", volume.image).match(/mover/g).length, 1);
    }
    assert.match(pintosfs("info", volume.image), /state +mounted on/);
    mover.kill();
    await mover.ended;
    volume.finish();
  },
);
