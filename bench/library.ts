/** The library's promise calls against other filesystems for Node, each in a process of its own. */
import fs from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { LIMIT, Rates, rotated } from "./measure.js";
import { type Build, run, THIS_BUILD, touchFreeMemory } from "./systems.js";

const WORKER = fileURLToPath(new URL("library-worker.js", import.meta.url));

export async function measureLibrary(
  builds: Record<string, Build>,
  rounds: number,
  scratch: string,
): Promise<string> {
  const home = join(scratch, "library");
  const tables = Object.entries({ image: ["node:fs", "AgentFS"], memory: ["memfs"] });
  return tables
    .map(([kind, peers]) => {
      const contenders = [
        ...Object.entries(builds).map(([name, build]) => ({ name, build, opener: kind })),
        ...[...peers, LIMIT].map((name) => ({ name, build: THIS_BUILD, opener: name })),
      ];
      const rates = new Rates();
      for (let round = 0; round < rounds; round++) {
        for (const { name, build, opener } of rotated(contenders, round)) {
          fs.mkdirSync(home);
          touchFreeMemory();
          const measured = JSON.parse(run(build.node, WORKER, opener, home, build.checkout));
          for (const [call, rate] of Object.entries<number>(measured)) {
            rates.add(`${call} (files/s)`, name, rate);
          }
          run("rm", "-r", home);
          run("sync", "-f", scratch);
        }
      }
      return rates.table(`library, ${kind}`, Object.keys(builds), () => peers.slice(0, 1));
    })
    .join("\n");
}
