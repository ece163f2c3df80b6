/** The commands that need no mount, against e2fsprogs, on ten copies of a real source tree. */
import fs from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { LIMIT, Rates, rotated, seconds } from "./measure.js";
import { type Build, commandOf, dropFromCache, run, touchFreeMemory } from "./systems.js";
import { sourceArchive } from "./workloads.js";

const COPIES = 10;
const WORKER = fileURLToPath(new URL("offline-worker.js", import.meta.url));
const ROWS = {
  mkfs: "mkfs --from, against mkfs.ext4 -d",
  cp: "cp -r out, against debugfs rdump",
  fsck: "fsck, against e2fsck -fn",
  structure: "its check of the structure, against the same",
  data: "its check of the data, against reading and checksumming",
  coldData: "the same, with the image only on the disk",
};
type Row = keyof typeof ROWS;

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
  const rates = new Rates();
  const add = (row: Row, name: string, time: number) =>
    rates.add(`${ROWS[row]} (entries/s)`, name, entries / time);
  const settle = () => {
    run("sync", "-f", scratch);
    touchFreeMemory();
  };
  const time = (command: string[]) => {
    settle();
    return seconds(() => run(...command));
  };
  const part = (job: string, target = image): number[] => {
    settle();
    return JSON.parse(run(process.execPath, WORKER, job, tree, target));
  };

  async function ours(name: string, build: Build): Promise<void> {
    add("mkfs", name, await time(commandOf(build, "mkfs", image, "--size", "1G", "--from", tree)));
    add("cp", name, await time(commandOf(build, "cp", "-r", `${image}:/`, out)));
    add("fsck", name, await time(commandOf(build, "fsck", image)));
    if (name !== "pintosfs") return;
    const [data, structure] = part("fsck");
    add("structure", name, structure!);
    add("data", name, data!);
    add("data", "peer", part("checksum")[0]!);
    for (const [contender, job] of Object.entries({ pintosfs: "fsck", peer: "checksum" })) {
      dropFromCache(image);
      add("coldData", contender, part(job)[0]!);
    }
  }
  const turns = Object.entries(builds).map((build) => () => ours(...build));
  turns.push(
    async () => {
      add("mkfs", "peer", await time(["mkfs.ext4", "-q", "-d", tree, image, "1G"]));
      add("cp", "peer", await time(["debugfs", "-R", `rdump / "${out}"`, image]));
      const check = await time(["e2fsck", "-fn", image]);
      for (const row of ["fsck", "structure"] as const) add(row, "peer", check);
    },
    async () => {
      add("mkfs", LIMIT, part("pack")[0]!);
      add("cp", LIMIT, part("unpack", out)[0]!);
    },
  );
  for (let round = 0; round < rounds; round++) {
    for (const turn of rotated(turns, round)) {
      fs.mkdirSync(out);
      // The host may have dropped the tree from its cache meanwhile.
      run("tar", "-cf", "/dev/zero", "-C", tree, ".");
      await turn();
      run("diff", "-r", "-x", "lost+found", tree, out);
      run("rm", "-r", out, image);
    }
  }
  run("rm", "-r", tree);
  const title = `on ${entries.toLocaleString("en")} entries`;
  return rates.table(title, Object.keys(builds), () => ["peer"]);
}
