/** `npm run bench`: the same work on each filesystem, in turn, several times. It needs root. */
import fs from "node:fs";
import { cpus, release, tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { ratioChart } from "./charts.js";
import { GROWTH } from "./growth.js";
import { measureLibrary } from "./library.js";
import { LIMIT, markdownTable, Rates, rotated, seconds } from "./measure.js";
import { measureOffline } from "./offline.js";
import { measureSnapshots } from "./snapshots.js";
import {
  type Build,
  Mount,
  OTHER_SYSTEMS,
  requireRoot,
  run,
  systemOf,
  THIS_BUILD,
  touchFreeMemory,
  WITH_DEFAULTS,
} from "./systems.js";
import { peersOf, ROWS, type Timer, WORKLOADS } from "./workloads.js";

const WITHOUT_MOUNT = { offline: measureOffline, library: measureLibrary };
const OF_OURS = { snapshots: measureSnapshots };
const PARTS = Object.keys({ ...WORKLOADS, ...WITHOUT_MOUNT, ...GROWTH, ...OF_OURS });

const { values: flags } = parseArgs({
  options: {
    rounds: { type: "string", default: "3" },
    systems: {
      type: "string",
      default: `fuse2fs,ntfs-3g,ext4,${LIMIT},${Object.keys(WITH_DEFAULTS)}`,
    },
    only: { type: "string", default: PARTS.join() },
    "new-only": { type: "boolean", default: false },
    node: { type: "string" },
    against: { type: "string" },
    chart: { type: "string" },
  },
});
const rounds = Number(flags.rounds);

function chosen<T>(all: Record<string, T>, list = flags.only): [string, T][] {
  return Object.entries(all).filter(([name]) => list.split(",").includes(name));
}

function buildsToRun(): Record<string, Build> {
  const builds: Record<string, Build> = { pintosfs: THIS_BUILD };
  const { node, against } = flags;
  if (node) builds[`on Node ${parseInt(run(node, "-v").slice(1), 10)}`] = { ...THIS_BUILD, node };
  if (against) builds["other build"] = { ...THIS_BUILD, checkout: resolve(against) };
  return builds;
}

async function measureMounts(mounts: Record<string, Mount>, ours: string[]): Promise<void> {
  const [fresh, atWork, byDefault] = [new Rates(), new Rates(), new Rates()];
  for (let round = 0; round < rounds; round++) {
    for (const [workload, work] of chosen(WORKLOADS)) {
      console.error(`round ${round + 1} of ${rounds}: ${workload}`);
      for (const [name, mount] of rotated(Object.entries(mounts), round)) {
        const into =
          (...tables: Rates[]): Timer =>
          async (row, timed) => {
            const [unit, amount] = ROWS[row];
            const rate = amount / (await seconds(timed));
            for (const rates of tables) rates.add(`${row} (${unit}/s)`, name, rate);
          };
        mount.isHungry = workload === "large";
        await mount.use(async () => {
          if (name in WITH_DEFAULTS) return work(mount, into(byDefault));
          await work(mount, name === "pintosfs" ? into(fresh, byDefault) : into(fresh));
          if (flags["new-only"]) return;
          mount.isAtWork = true;
          // The first pass ended in a new server. Only ours have anything to compile.
          for (const tables of mount.system.build || name === LIMIT ? [[], [atWork]] : [[atWork]]) {
            mount.clear();
            if (mount.isHungry) touchFreeMemory();
            await work(mount, into(...tables));
          }
        });
      }
    }
  }
  const tables = { "in a new mount": fresh, "in a mount at work": atWork };
  for (const [title, rates] of Object.entries(tables)) {
    if (rates.names.length > 0) console.log(rates.table(title, ours, peersOf));
  }
  const defaults = Object.keys(WITH_DEFAULTS).filter((name) => name in mounts);
  if (defaults.length > 0 && byDefault.names.length > 0)
    console.log(byDefault.table("in a new mount", ["pintosfs"], () => defaults));
  const bars = fresh.names.map((name) => ({
    name: name.replace(/ \(.*/, ""),
    ratios: [fresh, atWork].map((rates) => rates.ratio(name, "pintosfs", peersOf(name))),
  }));
  if (flags.chart) fs.writeFileSync(flags.chart, ratioChart(bars));
}

requireRoot();
// With them, Node takes three times as long to start, which would flatter our ratio to that.
delete process.env.NODE_EXTRA_CA_CERTS;
const scratch = fs.mkdtempSync(join(tmpdir(), "pintosfs-bench-"));
const builds = buildsToRun();
const systems = [
  ...Object.entries(builds).map(([name, build]) => [name, systemOf(build)] as const),
  ...chosen(OTHER_SYSTEMS, flags.systems),
];
const mounts = Object.fromEntries(
  systems.map(([name, system], index) => [name, new Mount(`system${index}`, system, scratch)]),
);
console.log(
  `${cpus().length} x ${cpus()[0]?.model}, Linux ${release().split("-")[0]}, ` +
    `Node ${process.version}, ${rounds} rounds\n`,
);
try {
  await measureMounts(mounts, Object.keys(builds));
  for (const [, measure] of chosen(WITHOUT_MOUNT))
    console.log(await measure(builds, rounds, scratch));
  for (const [, measure] of chosen(OF_OURS)) console.log(await measure(mounts.pintosfs!, rounds));
  const lines: string[][] = [];
  for (const [, measure] of chosen(GROWTH))
    lines.push(...(await measure(mounts.pintosfs!, rounds)));
  for (const name of Object.keys(builds)) {
    const peak = Math.round(mounts[name]!.peakMemory / 2 ** 20);
    if (peak > 0) lines.push([`most resident memory with a 64 MiB cache, ${name}`, `${peak} MiB`]);
  }
  console.log(markdownTable([["pintosfs", "measured"], ...lines]));
} finally {
  fs.rmSync(scratch, { recursive: true });
}
