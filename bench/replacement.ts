/**
 * `npm run bench:cache`: how close the clock comes to MIN. It records the block accesses of real
 * work on a mount, and replays them through our own cache and through LRU, FIFO and Belady's MIN.
 */
import { execFile } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs, promisify } from "node:util";
import { type Access, Cache } from "../dist/cache/cache.js";
import { Volume } from "../dist/core/volume.js";
import { openLog } from "../dist/daemon/log.js";
import { servicesFor } from "../dist/daemon/serve.js";
import { mountDirect } from "../dist/fuse/direct/driver.js";
import { parseMountOptions } from "../dist/fuse/options.js";
import { systemEnvironment } from "../dist/host/environment.js";
import { openGate } from "../dist/host/image/gate.js";
import { mkfs } from "../dist/index.js";
import { Scheduler, type Thread } from "../dist/threads/thread.js";
import { missChart, type Panel } from "./charts.js";
import { markdownTable } from "./measure.js";
import { requireRoot } from "./systems.js";
import { sourceArchive } from "./workloads.js";

const SIZES = [16, 64, 256, 1024, 4096];
const run = promisify(execFile);

type Trace = { block: number; access: Access }[];

/** Mounts in this process, so that the cache can be watched, and runs the commands one by one. */
async function record(image: string, directory: string, commands: string[][]): Promise<Trace> {
  const device = await openGate(image, { access: "write" });
  const volume = await Volume.open(device, {
    environment: systemEnvironment(),
    commitIntervalMs: 0,
  });
  const options = parseMountOptions(["direct_io"]);
  const request = {
    image,
    source: image,
    directory,
    options,
    log: openLog("error", undefined, false),
  };
  const connection = await mountDirect(request)(volume, servicesFor(request, volume, device));
  const trace: Trace = [];
  volume.disk.monitor.cacheWatchers.push(
    (_, { block }, access) => access && trace.push({ block, access }),
  );
  try {
    // The child must enter the mount itself: a spawn that did would wait for this very process.
    for (const command of commands) await run("env", ["-C", directory, ...command]);
    return trace.slice();
  } finally {
    await connection.detach();
    await connection.ended;
    await volume.run(volume.close());
  }
}

function clock(trace: Trace, size: number): number {
  const scheduler = new Scheduler();
  const cache = new Cache({ *read() {}, *write() {} }, scheduler, 1, size);
  function* replay(): Thread<void> {
    for (const { block, access } of trace) yield* cache[access](block, "data");
  }
  scheduler.runNow({ name: "replay" }, replay());
  return cache.counters.misses;
}

/** A Set keeps its order of insertion, so its first block is the victim. */
const queue = (requeuesOnHit: boolean) => (trace: Trace, size: number) => {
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
function belady(trace: Trace, size: number): number {
  const nextUse: number[] = [];
  const upcoming = new Map<number, number>();
  for (let at = trace.length - 1; at >= 0; at--) {
    nextUse[at] = upcoming.get(trace[at]!.block) ?? Number.POSITIVE_INFINITY;
    upcoming.set(trace[at]!.block, at);
  }
  const held = new Map<number, number>();
  let misses = 0;
  for (const [at, { block }] of trace.entries()) {
    if (!held.has(block) && ++misses > size) {
      held.delete(
        [...held].reduce((furthest, other) => (other[1] > furthest[1] ? other : furthest))[0],
      );
    }
    held.set(block, nextUse[at]!);
  }
  return misses;
}

const POLICIES = { clock, LRU: queue(true), FIFO: queue(false), MIN: belady };

requireRoot();
const { values: flags } = parseArgs({ options: { chart: { type: "string" } } });
const scratch = fs.mkdtempSync(join(tmpdir(), "pintosfs-bench-"));
const [image, directory] = [join(scratch, "disk.img"), join(scratch, "mnt")];
const traces: Record<string, Trace> = {};
try {
  fs.mkdirSync(directory);
  await mkfs(image);
  const onMount = (...commands: string[][]) => record(image, directory, commands);
  const author = ["-c", "user.name=bench", "-c", "user.email=bench@example.com"];
  const git = ["git", "-C", "npm", "-c", "gc.auto=0", ...author];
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

const rows: (string | number)[][] = [];
const panels: Panel[] = [];
for (const [name, trace] of Object.entries(traces)) {
  const missRates: Panel["missRates"] = {};
  for (const [policy, replay] of Object.entries(POLICIES)) {
    const misses = SIZES.map((size) => replay(trace, size));
    missRates[policy] = misses.map((count) => count / trace.length);
    rows.push([policy === "clock" ? `${name} (${trace.length} accesses)` : "", policy, ...misses]);
  }
  panels.push({ name, missRates });
}
console.log(
  markdownTable([["misses", "policy", ...SIZES.map((size) => `${size} slots`)], ...rows]),
);
if (flags.chart) fs.writeFileSync(flags.chart, missChart(SIZES, panels));
