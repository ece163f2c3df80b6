/** `pintosfs diff`. */
import type { Command } from "commander";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import { complain, printJson, write } from "../output.js";

/** As diff(1) exits. */
const STATUS = { same: 0, different: 1, trouble: 2 };

async function diff(
  image: string,
  name: string,
  other: string | undefined,
  { json, offset }: ImageFlags & { json?: boolean },
): Promise<void> {
  const { diff: compare } = await import("../../core/snapshots/diff.js");
  const { bytesOf } = await import("../../host/path-text.js");
  const { withVolumeAt } = await import("../live-mount.js");
  const { differenceData, differenceLine } = await import("../text/differences.js");
  const found = await withVolumeAt(image, offset, (volume) =>
    volume.run(compare(volume, bytesOf(name), other === undefined ? other : bytesOf(other))),
  );
  process.exitCode = found.length > 0 ? STATUS.different : STATUS.same;
  await (json ? printJson(found.map(differenceData)) : write(found.map(differenceLine).join("")));
}

export function addDiff(program: Command): void {
  define(
    program,
    "diff <image> <name> [name2]",
    "list the paths that changed since a snapshot, or between two",
    ["diff disk.img before", "diff /mnt/p monday tuesday"],
    ["--name-status"],
  )
    .option("--json", "print JSON")
    .exitOverride(({ exitCode }) => process.exit(exitCode && STATUS.trouble))
    .action((image, name, other, flags) =>
      diff(image, name, other, flags).catch((error) => complain(error, STATUS.trouble)),
    );
}
