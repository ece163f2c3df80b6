/** `pintosfs df`. */
import type { Command } from "commander";
import { define, humanReadable } from "../define.js";
import type { ImageFlags } from "../images.js";
import { printLines, tableLines } from "../output.js";
import { spaceText } from "../text/listing.js";

interface DfFlags extends ImageFlags {
  humanReadable?: boolean;
  inodes?: boolean;
}

async function df(operands: string[], flags: DfFlags): Promise<void> {
  const { usageOf } = await import("../../core/space.js");
  const { snapshotUsage } = await import("../images.js");
  const { forEachOperand } = await import("../operands.js");
  const size = flags.humanReadable ? ["Size", "Used", "Avail"] : ["1K-blocks", "Used", "Available"];
  const rows: unknown[][] = [
    ["Filesystem", ...(flags.inodes ? ["Inodes", "IUsed", "IFree", "IUse%"] : [...size, "Use%"])],
  ];
  const held: unknown[][] = [["Snapshots", "Held"]];
  await forEachOperand(
    operands,
    { verb: "measure", readOnly: true, offset: flags.offset },
    async (volume) => {
      const { bsize, blocks, bfree, bavail, files, ffree } = await volume.run(usageOf(volume.disk));
      const counts = flags.inodes
        ? [files, files - ffree, ffree]
        : [blocks, blocks - bfree, bavail];
      const [, used = 0, left = 0] = counts;
      const cells = flags.inodes ? counts : counts.map((count) => spaceText(count * bsize, flags));
      rows.push([volume.disk.device.name, ...cells, `${Math.ceil((100 * used) / (used + left))}%`]);
      const { snapshots, snapshotBlocks } = snapshotUsage(volume);
      held.push([snapshots, spaceText(snapshotBlocks * bsize, flags)]);
    },
  );
  if (!flags.inodes && held.slice(1).some(([count]) => count))
    for (const [index, row] of rows.entries()) row.push(...held[index]!);
  const width = Math.max(...rows.map(([name]) => `${name}`.length));
  if (rows.length > 1)
    await printLines(tableLines(rows.map(([name, ...rest]) => [`${name}`.padEnd(width), ...rest])));
}

export function addDf(program: Command): void {
  humanReadable(
    define(program, "df <image...>", "show how full images are", ["df -h disk.img"], ["-k"]),
  )
    .option("-i, --inodes", "count inodes")
    .action(df);
}
