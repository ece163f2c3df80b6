/**
 * `npm run bench:cache`: how close the clock comes to MIN. It records the block accesses of real
 * work on a mount, and replays them through our own cache and through LRU, FIFO and Belady's MIN.
 */
import { execFile } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs, promisify } from "node:util";
import { BlockCache } from "../dist/cache/block-cache.js";
import { openLog } from "../dist/cli/logging.js";
import { Volume } from "../dist/core/volume.js";
import { FileDevice } from "../dist/device/file-device.js";
import { detachOwn } from "../dist/fuse/attach.js";
import { mountDirect } from "../dist/fuse/direct-driver.js";
import { parseMountOptions } from "../dist/fuse/options.js";
import { mkfs } from "../dist/index.js";
import { missChart } from "./charts.js";
import { markdownTable } from "./measure.js";
import { requireRoot } from "./systems.js";
import { sourceArchive } from "./workloads.js";

const SIZES = [16, 64, 256, 1024, 4096];
const run = promisify(execFile);

/** Mounts in this process, so that the cache can be watched, and runs the commands one by one. */
async function record(source, directory, commands) {
  const volume = await Volume.open(await FileDevice.open(source), { commitIntervalMs: 0 });
  const { options } = parseMountOptions(["direct_io"]);
  const connection = await mountDirect({ source, directory, options, log: openLog("error") })(
    volume,
  );
  const trace = [];
  volume.store.cache.observer = (block, access) => trace.push({ block, access });
  try {
    // The child must enter the mount itself: a spawn that did would wait for this very process.
    for (const command of commands) await run("env", ["-C", directory, ...command]);
    return trace.slice();
  } finally {
    await detachOwn(directory);
    await connection.ended;
    await volume.close();
  }
}

async function clock(trace, size) {
  const nowhere = { read: async () => {}, readNow: () => true, writeScattered: async () => {} };
  const cache = new BlockCache(nowhere, 1, size);
  for (const { block, access } of trace) await cache[access](block, () => {});
  return cache.counters.misses;
}

/** A Set keeps its order of insertion, so its first block is the victim. */
const queue = (requeuesOnHit) => (trace, size) => {
  const held = new Set();
  let misses = 0;
  for (const { block } of trace) {
    if (!held.has(block)) misses++;
    else if (requeuesOnHit) held.delete(block);
    if (held.add(block).size > size) held.delete(held.values().next().value);
  }
  return misses;
};

/** Evicts the block whose next use is furthest away. */
function belady(trace, size) {
  const nextUse = [];
  const upcoming = new Map();
  for (let at = trace.length - 1; at >= 0; at--) {
    nextUse[at] = upcoming.get(trace[at].block) ?? Number.POSITIVE_INFINITY;
    upcoming.set(trace[at].block, at);
  }
  const held = new Map();
  let misses = 0;
  for (const [at, { block }] of trace.entries()) {
    if (!held.has(block) && ++misses > size) {
      held.delete(
        [...held].reduce((furthest, other) => (other[1] > furthest[1] ? other : furthest))[0],
      );
    }
    held.set(block, nextUse[at]);
  }
  return misses;
}

const POLICIES = { clock, LRU: queue(true), FIFO: queue(false), MIN: belady };

requireRoot();
const { values: flags } = parseArgs({ options: { chart: { type: "string" } } });
const scratch = fs.mkdtempSync(join(tmpdir(), "pintosfs-bench-"));
const [image, directory] = [join(scratch, "disk.img"), join(scratch, "mnt")];
const traces = {};
try {
  fs.mkdirSync(directory);
  await mkfs(image);
  const onMount = (...commands) => record(image, directory, commands);
  const git = [
    "git",
    "-C",
    "npm",
    "-c",
    "gc.auto=0",
    "-c",
    "user.name=bench",
    "-c",
    "user.email=bench@example.com",
  ];
  const scan = ["dd", "if=large", "of=/dev/null", "bs=64k"];
  traces.untar = await onMount(["tar", "-xf", sourceArchive(scratch).archive]);
  await onMount(
    [...git, "init"],
    [...git, "add", "-A"],
    [...git, "commit", "-qm", "all"],
    ["dd", "if=/dev/urandom", "of=large", "bs=1M", "count=24"],
  );
  traces["git status, cold"] = await onMount([...git, "status"]);
  traces["24 MiB read three times"] = await onMount(scan, scan, scan);
} finally {
  fs.rmSync(scratch, { recursive: true });
}

const rows = [];
const panels = [];
for (const [name, trace] of Object.entries(traces)) {
  const missRates = {};
  for (const [policy, replay] of Object.entries(POLICIES)) {
    const misses = await Promise.all(SIZES.map((size) => replay(trace, size)));
    missRates[policy] = misses.map((count) => count / trace.length);
    rows.push([policy === "clock" ? `${name} (${trace.length} accesses)` : "", policy, ...misses]);
  }
  panels.push({ name, missRates });
}
console.log(
  markdownTable([["misses", "policy", ...SIZES.map((size) => `${size} slots`)], ...rows]),
);
if (flags.chart) fs.writeFileSync(flags.chart, missChart(SIZES, panels));
