/** What snapshots cost: to make, compare, restore and delete, and to live with. */
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import { join } from "node:path";
import { withVolume } from "../dist/cli/images.js";
import { askMount, type Status } from "../dist/daemon/control/client.js";
import { MIB, PAGE, readAt, SmallFiles, steps, writeAt } from "./io.js";
import { markdownTable, median, Rates, rotated, seconds } from "./measure.js";
import { commandOf, type Mount, run, THIS_BUILD } from "./systems.js";

const FILES = 100_000;
const DATA = 1024 * MIB;
const LARGE = 256 * MIB;
const NEW_FILES = 5000;
const MANY = 100;
const [WITH, WITHOUT] = [`with ${MANY} snapshots`, "with none"];
const pintosfs = (...args: string[]) => run(...commandOf(THIS_BUILD, ...args));

/** Nine small files grow, and one block of the large file changes. */
function changeTen(directory: string, { paths }: SmallFiles): void {
  for (const index of steps(9, 1)) fs.appendFileSync(paths[index * 10_007]!, "more");
  writeAt(join(directory, "large"), "r+", [DATA / 2], PAGE, { version: 1 });
}

/** Inside one process, so that the time is the snapshot's and not that of starting Node. */
function createAfterSync(image: string): Promise<{ time: number; bytes: number }> {
  return withVolume(image, { readOnly: false }, async (volume) => {
    const { monitor, layout } = volume.disk;
    await volume.run(volume.sync());
    const { writes } = monitor.statistics().device;
    const time = await seconds(() => volume.run(volume.snapshots.create(Buffer.from("a"))));
    return { time, bytes: (monitor.statistics().device.writes - writes) * layout.blockSize };
  });
}

/** Each is held against a copy of the image, which is how one keeps a state without snapshots. */
async function commands(mount: Mount, rounds: number): Promise<string> {
  const { image, directory } = mount;
  const files = new SmallFiles(join(directory, "small"), FILES);
  files.create();
  writeAt(join(directory, "large"), "w", steps(DATA, MIB), MIB);
  const times: Record<string, number[]> = {};
  const note = (name: string, time: number) => {
    times[name] = [...(times[name] ?? []), time];
  };
  const copy = `${image}.copy`;
  let written = 0;
  for (let round = 0; round < rounds; round++) {
    await mount.whileUnmounted(async () => {
      const copying = () => run("cp", "--reflink=never", image, copy) + run("sync", copy);
      note("cp of the image", await seconds(copying));
      fs.rmSync(copy);
      run("sync", "-f", directory);
      const { time, bytes } = await createAfterSync(image);
      note("create, in a process that has the volume open", time);
      written = Math.max(written, bytes);
    });
    for (const verb of ["restore", "delete"]) {
      changeTen(directory, files);
      await mount.whileUnmounted(async () => {
        const [node, ...args] = commandOf(THIS_BUILD, "diff", image, "a");
        const listing = () =>
          assert.equal(`${spawnSync(node!, args).stdout}`.split("M\t").length, 11);
        note("pintosfs diff", await seconds(listing));
        note(
          `pintosfs snapshot ${verb}`,
          await seconds(() => pintosfs("snapshot", verb, image, "a")),
        );
      });
    }
    writeAt(join(directory, "large"), "r+", [DATA / 2], PAGE);
  }
  const lines = Object.entries(times).map(([name, all]) => [
    name,
    `${(median(all) * 1000).toFixed(0)} ms`,
    (median(times["cp of the image"]!) / median(all)).toFixed(1),
  ]);
  const head = ["100,000 files, 1 GiB and ten changes", "time", "ratio"];
  return `${markdownTable([head, ...lines, ["written by create", `${written / 1024} KiB`, ""]])}\n`;
}

/** Returns the blocks that reached the device for each block that was overwritten. */
async function dailyWork(mount: Mount, name: string, rates: Rates): Promise<number> {
  const { image, directory } = mount;
  const [old, fresh] = [join(directory, "old"), join(directory, "new")];
  const time = async (row: string, amount: number, work: () => unknown) =>
    rates.add(row, name, amount / (await seconds(work)));
  writeAt(old, "w", steps(LARGE, MIB), MIB);
  for (const index of steps(MANY, 1)) {
    fs.writeFileSync(join(directory, "counter"), `${index}`);
    if (name === WITH) pintosfs("snapshot", "create", image, `${index}`);
  }
  await mount.chill();
  await time("cold sequential read (MiB/s)", LARGE / MIB, () =>
    readAt(old, steps(LARGE, MIB), MIB),
  );
  await time("write a new file (MiB/s)", LARGE / MIB, () =>
    writeAt(fresh, "w", steps(LARGE, MIB), MIB),
  );
  const files = new SmallFiles(join(directory, "small"), NEW_FILES);
  await time("create 2 KB files (files/s)", NEW_FILES, () => mount.flush(files.create()));
  askMount(directory, "reset");
  await time("overwrite a file for the first time (MiB/s)", LARGE / MIB, () =>
    writeAt(old, "r+", steps(LARGE, MIB), MIB, { version: 1 }),
  );
  // Each copy is made at a checkpoint, and the last of them is still to come.
  pintosfs("trim", directory);
  return askMount<Status>(directory, "status").statistics.device.writes / (LARGE / PAGE);
}

export async function measureSnapshots(mount: Mount, rounds: number): Promise<string> {
  mount.isHungry = true;
  const rates = new Rates();
  const writes: Record<string, number> = {};
  for (let round = 0; round < rounds; round++) {
    for (const name of rotated([WITH, WITHOUT], round))
      writes[name] = await mount.use(() => dailyWork(mount, name, rates));
  }
  const counts = [WITH, WITHOUT].map((name) => writes[name]!.toFixed(2)).join(" | ");
  return [
    await mount.use(() => commands(mount, rounds)),
    `${rates.table("in a new mount", [WITH], () => [WITHOUT])}` +
      `| blocks written for each block of that | ${counts} | |\n`,
  ].join("\n");
}
