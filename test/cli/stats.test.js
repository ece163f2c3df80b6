import assert from "node:assert/strict";
import fs from "node:fs";
import { askMount } from "../../dist/daemon/control/client.js";
import { mounted, mountTest, NOBODY, onTerminal, pintosfs, run } from "../support/mounts.js";

mountTest("T1, T2 and T3 can be seen with dd on a live mount", (t) => {
  const volume = mounted(t, { profile: "pintos", flags: ["-o", "direct_io"] });
  const stats = () => JSON.parse(pintosfs("stats", volume.directory, "--json"));
  const reset = () => pintosfs("stats", volume.directory, "--reset");
  const dd = (...args) => run("dd", args, { cwd: volume.directory });
  assert.equal(stats().cache.capacity, 64);

  dd("if=/dev/urandom", "of=one", "bs=512", "count=32");
  reset();
  assert.deepEqual([stats().cache.used, stats().cache.hits, stats().device.writes], [0, 0, 0]);
  const [first, second] = [1, 2].map(() => dd("if=one", "of=/dev/null", "bs=512") || stats());
  assert.ok(
    first.cache.misses > 0 &&
      second.cache.misses === first.cache.misses &&
      second.cache.hits > first.cache.hits,
  );
  assert.ok(first.cache.readAhead >= 28 && first.cache.misses <= 8, JSON.stringify(first.cache));

  reset();
  dd("if=/dev/urandom", "of=two", "bs=1", "count=65536", "conv=fsync");
  dd("if=two", "of=/dev/null", "bs=1");
  const coalesced = stats().device;
  assert.ok(coalesced.writes >= 128 && coalesced.writes <= 160, `${coalesced.writes}`);

  reset();
  dd("if=/dev/urandom", "of=three", "bs=512", "count=200", "conv=fsync");
  const whole = stats().device;
  assert.ok(whole.writes >= 200 && whole.writes <= 240 && whole.reads <= 16, JSON.stringify(whole));
  t.diagnostic(JSON.stringify({ coalesced, whole }));
  volume.finish();
});

mountTest("another user may read the counters, but not reset them", (t) => {
  const { directory } = mounted(t, { flags: ["-o", "allow_other"] });
  askMount(directory, "reset");
  process.seteuid(NOBODY);
  try {
    assert.equal(askMount(directory, "status").statistics.cache.capacity, 16384);
    assert.throws(() => askMount(directory, "reset"), { code: "EPERM" });
  } finally {
    process.seteuid(0);
  }
});

mountTest("--watch draws the slots and the hand on a terminal", (t) => {
  const volume = mounted(t, { profile: "pintos" });
  fs.writeFileSync(volume.path("file"), Buffer.alloc(5000));
  const screen = onTerminal(
    ["stats", volume.directory, "--watch"],
    ["timeout", "--foreground", "2"],
  );
  assert.ok(screen.split("> the hand").length > 2, "more than one frame");
  assert.match(screen, /of 64 slots used.*> +\d+.*\d+[+ ]\*/s);
});
