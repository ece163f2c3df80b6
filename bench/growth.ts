/** How pintosfs's costs grow with the work, and what it costs when there is none. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { askMount } from "../dist/daemon/control/client.js";
import { MIB, NOISE, PAGE, readAt, SmallFiles, steps, withFile, writeAt } from "./io.js";
import { median, seconds } from "./measure.js";
import { commandOf, dropFromCache, type Mount, peakIn, run, THIS_BUILD } from "./systems.js";

/** Seconds for each entry or byte, by the name of the work. */
type Costs = Record<string, number>;

const MANY_FILES = 500_000;
const IDLE_MS = 12_000;
const STARTS = 15;
/** A prime, so that stepping by it visits every entry once, in a scattered order. */
const STRIDE = 7919;
const pintosfs = (...args: string[]) => run(...commandOf(THIS_BUILD, ...args));

/**
 * On a mount that has been at work, or compiling would make the small run look dear. The directory
 * is the root, which unlike any other the kernel holds no reference to.
 */
async function oneDirectory(mount: Mount, count: number): Promise<Costs> {
  const { directory } = mount;
  const each = async (stride: number, action: (path: string) => unknown, entries = count) => {
    const all = () => {
      for (const index of steps(entries, 1))
        action(join(directory, `entry-${(index * stride) % entries}`));
    };
    return (await seconds(() => mount.flush(all()))) / entries;
  };
  const make = (path: string) => withFile(path, "w", () => {});
  mount.isAtWork = true;
  for (const action of [make, fs.accessSync, fs.unlinkSync]) {
    await each(STRIDE, action, 10_000);
    await mount.chill();
  }
  const create = await each(1, make);
  await mount.chill();
  const lookup = await each(STRIDE, fs.accessSync);
  return {
    create,
    "cold lookup in random order": lookup,
    "rename in random order": await each(STRIDE + 4, (path) => fs.renameSync(path, `${path}~`)),
    "unlink in random order": await each(STRIDE + 8, (path) => fs.unlinkSync(`${path}~`)),
  };
}

async function oneFile(mount: Mount, size: number): Promise<Costs> {
  const path = join(mount.directory, "large");
  const write = (await seconds(() => writeAt(path, "w", steps(size, MIB), MIB))) / size;
  await mount.chill();
  const read = (await seconds(() => readAt(path, steps(size, MIB), MIB))) / size;
  const pages = Array.from(steps(size / 8, PAGE), (at) => (at * STRIDE) % size);
  await mount.chill();
  // The host may keep all of the small file and little of the large, so it gets to keep neither.
  dropFromCache(mount.image);
  const randomReads = (await seconds(() => readAt(path, pages, PAGE))) / size;
  // The small file's writes all fit in the log, so both are made to copy theirs home.
  const scatter = () => {
    writeAt(path, "r+", pages, PAGE);
    askMount(mount.directory, "reset");
  };
  return {
    write,
    "cold read": read,
    "random reads from the disk": randomReads,
    "random writes": (await seconds(scatter)) / size,
  };
}

/** The most memory that each command has had resident, in bytes. */
const peaks: Record<string, number> = {};
const TELL_PEAK = `data:text/javascript,import fs from "node:fs";
  process.on("exit", () => fs.writeSync(1, fs.readFileSync("/proc/self/status")))`;

function notePeak(name: string, args: string[]): void {
  const [node, ...rest] = commandOf(THIS_BUILD, ...args);
  const peak = peakIn(run(node!, "--import", TELL_PEAK, ...rest));
  peaks[name] = Math.max(peaks[name] ?? 0, peak);
}

async function tools(mount: Mount, count: number): Promise<Costs> {
  const home = fs.mkdtempSync(join(dirname(mount.image), "tools"));
  const [tree, image] = [join(home, "tree"), join(home, "disk.img")];
  fs.mkdirSync(tree);
  // One directory, in which every other file is too large for its inode.
  for (const index of steps(count, 1)) {
    fs.writeFileSync(join(tree, `entry-${index}`), NOISE.subarray(0, index % 2 ? 2000 : 5000));
  }
  const commands = {
    "mkfs --from": ["mkfs", image, "2G", "--from", tree],
    fsck: ["fsck", image],
    "ls -lR": ["ls", "-lR", image],
    "cp -r": ["cp", "-r", `${image}:/`, join(home, "out")],
    tar: ["tar", image, "-f", join(home, "out.tar")],
    du: ["du", image],
    "rm -r": ["rm", "-r", `${image}:/*`],
  };
  const costs: Costs = {};
  for (const [name, args] of Object.entries(commands)) {
    run("sync", "-f", home);
    costs[name] = (await seconds(() => notePeak(name, args))) / count;
  }
  run("rm", "-r", home);
  return costs;
}

function tenfold(
  work: (mount: Mount, size: number) => Promise<Costs>,
  size: number,
  label: string,
) {
  return async (mount: Mount, rounds: number): Promise<string[][]> => {
    const samples: Record<string, number[]> = {};
    for (let round = 0; round < rounds; round++) {
      const base = await mount.use(() => work(mount, size));
      for (const [name, cost] of Object.entries(await mount.use(() => work(mount, 10 * size)))) {
        samples[name] = [...(samples[name] ?? []), cost / base[name]!];
      }
    }
    const ratios = Object.entries(samples).map(
      ([name, all]) => `${name} ${median(all).toFixed(2)}`,
    );
    return [[label, ratios.join(", ")]];
  };
}

/** One process does it all, and the kernel keeps as many of the files in mind as it likes. */
async function manyFiles(mount: Mount): Promise<string[][]> {
  const files = new SmallFiles(mount.directory, MANY_FILES);
  mount.isAtWork = true;
  files.create();
  writeAt(join(mount.directory, "large"), "w", steps(256 * MIB, MIB), MIB);
  await mount.chill();
  assert.equal(run("ls", "-lR", mount.directory).match(/ 2000 /g)?.length, MANY_FILES);
  const label = `most resident memory with ${MANY_FILES.toLocaleString("en")} files`;
  return [[label, `${Math.round(mount.serverPeak / MIB)} MiB`]];
}

async function idle(mount: Mount): Promise<string[][]> {
  const read = (file: string) => fs.readFileSync(`/proc/${mount.server!.pid}/${file}`, "utf8");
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

async function startUp({ image, directory }: Mount): Promise<string[][]> {
  const times: Record<string, number[]> = {};
  const time = async (name: string, work: () => unknown) => {
    times[name] = [...(times[name] ?? []), await seconds(work)];
  };
  fs.mkdirSync(directory, { recursive: true });
  for (let round = 0; round < STARTS; round++) {
    await time("node -e 0", () => run(process.execPath, "-e", "0"));
    for (const size of ["64M", "1T"]) {
      await time(`mkfs ${size}`, () => pintosfs("mkfs", image, "--size", size));
      await time(`mount ${size}`, () => pintosfs("mount", image, directory));
      assert.equal(pintosfs("umount", directory), "");
      fs.rmSync(image);
    }
  }
  const node = median(times["node -e 0"]!);
  return Object.entries(times).map(([name, values]) => [
    name,
    `${(median(values) * 1000).toFixed(0)} ms, ${(median(values) / node).toFixed(1)}x node -e 0`,
  ]);
}

export const GROWTH: Record<string, (mount: Mount, rounds: number) => Promise<string[][]>> = {
  directory: tenfold(oneDirectory, 10_000, "cost of an entry, 100,000 in a directory to 10,000"),
  file: tenfold(oneFile, 256 * MIB, "cost of a byte, a file of 2.5 GiB to one of 256 MiB"),
  async tools(mount, rounds) {
    const label = "cost of a file with no mount, 100,000 to 10,000";
    const lines = await tenfold(tools, 10_000, label)(mount, rounds);
    const most = Object.entries(peaks).map(([name, peak]) => `${name} ${Math.round(peak / MIB)}`);
    return [...lines, ["most resident memory of those, in MiB", most.join(", ")]];
  },
  many: (mount) => mount.use(manyFiles),
  idle: (mount) => mount.use(idle),
  start: startUp,
};
