/** How pintosfs's costs grow with the work, and what it costs when there is none. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { MIB, readAt, steps, withFile, writeAt } from "./io.js";
import { median, seconds } from "./measure.js";
import { PINTOSFS, run } from "./systems.js";

const IDLE_MS = 12_000;
const STARTS = 15;
const pintosfs = (...args) => run(process.execPath, PINTOSFS, ...args);

/** Seconds for each entry. */
async function oneDirectory(mount, count) {
  const directory = join(mount.directory, "many");
  const paths = [...steps(count, 1)].map((index) => join(directory, `entry-${index}`));
  const each = async (action) =>
    (await seconds(() => mount.flush(paths.forEach((path) => void action(path))))) / count;
  fs.mkdirSync(directory);
  const create = await each((path) => withFile(path, "w", () => {}));
  await mount.remount();
  const lookup = await each((path) => fs.accessSync(path));
  return { create, "cold lookup": lookup, unlink: await each((path) => fs.unlinkSync(path)) };
}

/** Bytes a second. */
async function oneFile(mount, size) {
  const path = join(mount.directory, "large");
  const write = size / (await seconds(() => writeAt(path, "w", steps(size, MIB), MIB)));
  await mount.remount();
  return { write, "cold read": size / (await seconds(() => readAt(path, steps(size, MIB), MIB))) };
}

async function ratios(mount, rounds, work, [small, large], label) {
  const samples = {};
  for (let round = 0; round < rounds; round++) {
    const base = await mount.use(() => work(mount, small));
    for (const [name, value] of Object.entries(await mount.use(() => work(mount, large)))) {
      samples[name] = [...(samples[name] ?? []), value / base[name]];
    }
  }
  return Object.entries(samples).map(([name, values]) => [
    `${name}, ${label}`,
    `${median(values).toFixed(2)}x`,
  ]);
}

async function idle(mount) {
  const read = (file) => fs.readFileSync(`/proc/${mount.server.pid}/${file}`, "utf8");
  const cpuMs = () => Number(read("schedstat").split(" ")[0]) / 1e6;
  fs.writeFileSync(join(mount.directory, "file"), "x");
  await sleep(IDLE_MS);
  const [before, image] = [cpuMs(), fs.statSync(mount.image).mtimeMs];
  await sleep(IDLE_MS);
  const wrote = fs.statSync(mount.image).mtimeMs === image ? "nothing" : "something";
  return [
    [`idle for ${IDLE_MS / 1000} s`, `${(cpuMs() - before).toFixed(1)} ms of CPU, wrote ${wrote}`],
  ];
}

async function startUp({ image, directory }) {
  const times = { node: [], "mkfs 64M": [], "mkfs 1T": [], "mount 64M": [], "mount 1T": [] };
  fs.mkdirSync(directory, { recursive: true });
  for (let round = 0; round < STARTS; round++) {
    times.node.push(await seconds(() => run(process.execPath, "-e", "0")));
    for (const size of ["64M", "1T"]) {
      times[`mkfs ${size}`].push(await seconds(() => pintosfs("mkfs", image, "--size", size)));
      times[`mount ${size}`].push(await seconds(() => pintosfs("mount", image, directory)));
      assert.equal(pintosfs("umount", directory), "");
      fs.rmSync(image);
    }
  }
  const node = median(times.node);
  return Object.entries(times).map(([name, values]) => [
    name === "node" ? "node -e 0" : name,
    `${(median(values) * 1000).toFixed(0)} ms, ${(median(values) / node).toFixed(1)}x node -e 0`,
  ]);
}

export const GROWTH = {
  directory: (mount, rounds) =>
    ratios(mount, rounds, oneDirectory, [10_000, 100_000], "cost per entry of 100,000 to 10,000"),
  file: (mount, rounds) =>
    ratios(mount, rounds, oneFile, [256 * MIB, 2560 * MIB], "rate of 2.5 GiB to 256 MiB"),
  idle: (mount) => mount.use(idle),
  start: startUp,
};
