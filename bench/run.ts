/** `npm run bench`: the same work on each filesystem, in turn, several times. It needs root. */
import fs from "node:fs";
import { cpus, release, tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { ratioChart } from "./charts.js";
import { GROWTH } from "./growth.js";
import { markdownTable, median, seconds } from "./measure.js";
import { Mount, requireRoot, SYSTEMS } from "./systems.js";
import { ROWS, WORKLOADS } from "./workloads.js";

const { values: flags } = parseArgs({
  options: {
    rounds: { type: "string", default: "3" },
    systems: { type: "string", default: Object.keys(SYSTEMS).join() },
    only: { type: "string", default: Object.keys({ ...WORKLOADS, ...GROWTH }).join() },
    chart: { type: "string" },
  },
});
const rounds = Number(flags.rounds);
const chosen = (all) =>
  Object.entries(all).filter(([name]) => flags.only.split(",").includes(name));

/** Whoever goes first pays for memory that nobody has touched lately, so they take turns. */
const rotated = (items, by) => items.map((_, index) => items[(index + by) % items.length]);

/** For each row and system, the rates of all rounds. */
async function measure(mounts) {
  const rates = {};
  for (let round = 1; round <= rounds; round++) {
    for (const [workload, work] of chosen(WORKLOADS)) {
      console.error(`round ${round} of ${rounds}: ${workload}`);
      for (const [system, mount] of rotated(Object.entries(mounts), round - 1)) {
        const time = async (row, timed) => {
          const rate = ROWS[row].amount / (await seconds(timed));
          rates[row] = { ...rates[row], [system]: [...(rates[row]?.[system] ?? []), rate] };
        };
        await mount.use(() => work(mount, time));
      }
    }
  }
  return rates;
}

function cell(rates) {
  const middle = median(rates);
  const spread = (Math.max(...rates) - Math.min(...rates)) / 2 / middle;
  return `${Number(middle.toPrecision(3)).toLocaleString("en")} ±${Math.round(spread * 100)}%`;
}

function report(rates, systems) {
  const rows = Object.entries(rates).map(([name, bySystem]) => {
    const { unit, goal, peers = ["fuse2fs", "ntfs-3g"] } = ROWS[name];
    const best = Math.max(...peers.map((peer) => median(bySystem[peer] ?? [])));
    const ratio = median(bySystem.pintosfs) / best;
    const label = peers.length === 1 ? `${name}, against ${peers[0]}` : name;
    return {
      name: label,
      unit,
      goal,
      ratio,
      cells: systems.map((system) => cell(bySystem[system])),
    };
  });
  const lines = rows.map(({ name, unit, goal, ratio, cells }) => [
    `${name} (${unit}/s)`,
    ...cells,
    Number.isNaN(ratio) ? "" : `${ratio.toFixed(2)}x`,
    goal ? `${goal}x${ratio < goal ? ", missed" : ""}` : "",
  ]);
  console.log(`${markdownTable([["work", ...systems, "ratio", "goal"], ...lines])}\n`);
  if (flags.chart) fs.writeFileSync(flags.chart, ratioChart(rows));
}

requireRoot();
// With them, Node takes three times as long to start, which would flatter our ratio to that.
delete process.env.NODE_EXTRA_CA_CERTS;
const scratch = fs.mkdtempSync(join(tmpdir(), "pintosfs-bench-"));
const systems = [...new Set(["pintosfs", ...flags.systems.split(",")])];
const mounts = Object.fromEntries(systems.map((name) => [name, new Mount(name, scratch)]));
console.log(
  `${cpus().length} x ${cpus()[0].model}, Linux ${release().split("-")[0]}, ` +
    `Node ${process.version}, ${rounds} rounds\n`,
);
try {
  report(await measure(mounts), systems);
  const lines = [];
  for (const [, measureGrowth] of chosen(GROWTH))
    lines.push(...(await measureGrowth(mounts.pintosfs, rounds)));
  const peak = Math.round(mounts.pintosfs.peakMemory / 2 ** 20);
  if (peak > 0) lines.push(["most resident memory, with a 64 MiB cache", `${peak} MiB`]);
  console.log(markdownTable([["pintosfs", "measured"], ...lines]));
} finally {
  fs.rmSync(scratch, { recursive: true });
}
