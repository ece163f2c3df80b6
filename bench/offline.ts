/** The commands that need no mount, against e2fsprogs, on ten copies of a real source tree. */
import fs from "node:fs";
import { join } from "node:path";
import { MIB } from "./io.js";
import { Rates, rotated, seconds } from "./measure.js";
import { type Build, commandOf, dropFromCache, run } from "./systems.js";
import { sourceArchive } from "./workloads.js";

const COPIES = 10;
const LOG_MIB = 64;
const ROWS = [
  "mkfs --from, against mkfs.ext4 -d",
  "cp -r out, against debugfs rdump",
  "fsck, against dd of the blocks in use",
  "the same, with the image only on the disk",
].map((row) => `${row} (entries/s)`);

export async function measureOffline(
  builds: Record<string, Build>,
  rounds: number,
  scratch: string,
): Promise<string> {
  const [tree, image, out] = [join(scratch, "tree"), join(scratch, "t.img"), join(scratch, "out")];
  const { original } = sourceArchive(scratch);
  fs.mkdirSync(tree);
  for (let copy = 0; copy < COPIES; copy++) run("cp", "-a", original, join(tree, `npm${copy}`));
  const entries = run("find", tree).split("\n").length - 1;

  // The peer of fsck reads the blocks in use, which follow the log of a new image with no gap.
  const ours = join(scratch, "ours.img");
  run(...commandOf(builds.pintosfs!, "mkfs", ours, "--size", "1G", "--from", tree));
  const used = Math.ceil((fs.statSync(ours).blocks * 512) / MIB);
  const dd = ["dd", `if=${ours}`, "of=/dev/null", "bs=1M", `skip=${LOG_MIB}`, `count=${used}`];
  const contenders: [string, string[][]][] = Object.entries(builds).map(([name, build]) => [
    name,
    [
      commandOf(build, "mkfs", image, "--size", "1G", "--from", tree),
      commandOf(build, "cp", "-r", `${image}:/`, out),
      commandOf(build, "fsck", image),
      commandOf(build, "fsck", image),
    ],
  ]);
  contenders.push([
    "peer",
    [
      ["mkfs.ext4", "-q", "-d", tree, image, "1G"],
      ["debugfs", "-R", `rdump / "${out}"`, image],
      dd,
      dd,
    ],
  ]);

  const rates = new Rates();
  for (let round = 0; round < rounds; round++) {
    for (const [name, commands] of rotated(contenders, round)) {
      fs.mkdirSync(out);
      for (const [index, command] of commands.entries()) {
        run("sync", "-f", scratch);
        if (index === ROWS.length - 1) dropFromCache(command === dd ? ours : image);
        else if (command === dd) run(...dd);
        rates.add(ROWS[index]!, name, entries / (await seconds(() => run(...command))));
      }
      run("diff", "-r", "-x", "lost+found", tree, out);
      run("rm", "-r", out, image);
    }
  }
  run("rm", "-r", tree, ours);
  return rates.table(`on ${entries.toLocaleString("en")} entries`, Object.keys(builds), () => [
    "peer",
  ]);
}
