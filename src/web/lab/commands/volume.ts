/** The commands that concern the volume as a whole. */
import { formatSize } from "../../../encoding/sizes.js";
import type { Counts } from "../data.js";
import type { Definition } from "../job.js";

export const hitRate = ({ hits, misses }: Counts) =>
  Math.round((100 * hits) / (hits + misses)) || 0;

export const VOLUME: Record<string, Definition> = {
  df: {
    usage: "",
    about: "show how full the volume is",
    options: "h",
    operands: [0],
    *run(job) {
      type Usage = Record<"bsize" | "blocks" | "bfree" | "bavail", number>;
      const { bsize, blocks, bfree, bavail } = yield* job.call<Usage>("statfs", "/");
      const rows = { Size: blocks, Used: blocks - bfree, Available: bavail };
      for (const [name, count] of Object.entries(rows))
        job.print(
          `${name.padEnd(9)} ${`${count}`.padStart(6)} blocks  ${formatSize(count * bsize)}`,
        );
    },
  },
  sync: {
    usage: "",
    about: "commit every change, so that it outlasts a crash",
    operands: [0],
    *run() {
      yield { name: "fsync", run: (walk) => walk.volume.sync() };
    },
  },
  cold: {
    usage: "",
    about: "sync, and empty the cache",
    operands: [0, 0],
    runsAlone: true,
    *run() {
      yield { name: "cold", run: (walk) => walk.volume.disk.resetStatistics() };
    },
  },
  stats: {
    usage: "",
    about: "show the counts since the volume was made",
    operands: [0, 0],
    run(job) {
      const { totals } = job.machine.recorder;
      const { hits, misses, evictions, readAhead, reads, writes, flushes, commits } = totals;
      job.print(`cache: ${hits} hits, ${misses} misses, hit rate ${hitRate(totals)}%`);
      job.print(`       ${evictions} evictions, ${readAhead} blocks read ahead`);
      job.print(`disk:  ${reads} reads, ${writes} writes, ${flushes} flushes, ${commits} commits`);
    },
  },
};
