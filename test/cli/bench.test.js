/** The benchmarks reach into the build, so a change there can break them. Nothing is timed here. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { mountTest, REPOSITORY, run } from "../support/mounts.js";

const bench = (script, ...args) =>
  run(process.execPath, [join(REPOSITORY, "bench", script), ...args]);

mountTest("the benchmark runs a workload, and prints its row", () => {
  assert.match(
    bench("run.js", "--only", "append", "--systems", "pintosfs", "--rounds", "1"),
    /^\| append and fsync.* \| [\d,.]+ ±0% \|/m,
  );
});

mountTest("on real traces, the clock never misses less often than MIN", () => {
  const table = bench("replacement.js");
  const missesOf = (policy) =>
    [...table.matchAll(new RegExp(`\\| ${policy} \\| (.*) \\|`, "g"))].flatMap(([, cells]) =>
      cells.split(" | ").map(Number),
    );
  const [clock, least] = [missesOf("clock"), missesOf("MIN")];
  assert.equal(clock.length, 15);
  assert.ok(
    clock.every((misses, index) => misses >= least[index]),
    table,
  );
});
