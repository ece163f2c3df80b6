/** `pintosfs fsck` and `undo`. */

import { FsError } from "../device/errors.js";
import { formatSize } from "../encoding/sizes.js";
import { systemEnvironment } from "../host/environment.js";
import { undo as putBack, UndoDevice } from "../node/undo.js";
import { runAlone } from "../threads/thread.js";
import type { Problem } from "../tools/fsck/findings.js";
import { type Cost, fsck as check } from "../tools/fsck/fsck.js";
import { describeVolume } from "../tools/inspect/describe.js";
import { volumeLines } from "./image-commands.js";
import { type ImageFlags, refuseToOverwrite, withDevice, withVolume } from "./images.js";
import { printJson, printLines, withProgress } from "./output.js";

interface FsckFlags extends ImageFlags {
  repair?: boolean;
  y?: boolean;
  n?: boolean;
  json?: boolean;
  verbose?: boolean;
  undo?: string;
}

const STATUS = { clean: 0, repaired: 1, damaged: 4 };
/** The rest are in `--verbose` and `--json`. */
const PROBLEMS_FOR_EACH_FILE = 5;

const counted = (count: number, noun: string) => `${count} ${noun}${count === 1 ? "" : "s"}`;

function problemLines(problems: Problem[], most: number): string[] {
  const counts = new Map<string | undefined, number>();
  return problems.flatMap(({ path, message }) => {
    const count = (counts.get(path) ?? 0) + 1;
    counts.set(path, count);
    if (path === undefined) return message;
    if (count <= most) return `${path}: ${message}`;
    return count === most + 1 ? `${path}: and more, which --verbose lists` : [];
  });
}

function costLines({ moved, lost, unverified }: Cost, isDone: boolean): string[] {
  const [move, lose, leave] = isDone
    ? ["moved", "lost", "left"]
    : ["would move", "would lose", "would leave"];
  const total =
    `${isDone ? "the repair" : "a repair"} ${lose} ` +
    `${counted(lost.length, "name")}, ${move} ${moved.length} to /lost+found`;
  return [
    ...moved.map(
      ({ from, to, isDamaged }) =>
        `${move} ${from ?? "a lost file"} to ${to}${isDamaged ? ", damaged" : ""}`,
    ),
    ...lost.map((path) => `${lose} ${path}`),
    `${total}, and ${leave} ${counted(unverified.length, "file")} in place unverified`,
  ];
}

export async function fsck(image: string, flags: FsckFlags): Promise<void> {
  const { offset, undo: undoFile, verbose } = flags;
  const repair = (flags.repair || flags.y) && !flags.n;
  if (undoFile !== undefined && !repair)
    throw new FsError("EINVAL", "--undo keeps what a repair overwrites; add --repair");
  if (undoFile !== undefined) await refuseToOverwrite(image, undoFile, "--undo");
  const report = await withDevice(image, { readOnly: !repair, offset }, async (file) => {
    const device = undoFile === undefined ? file : await runAlone(UndoDevice.over(file, undoFile));
    return withProgress((show) =>
      check(device, {
        repair,
        environment: systemEnvironment({ report: () => {} }),
        onProgress: (done, total) => show(() => `checked ${done} of ${total} blocks`),
      }),
    );
  });
  process.exitCode = STATUS[report.status];
  if (flags.json) return printJson(report);
  const { problems, status, remaining } = report;
  const found = counted(problems.length, "problem");
  const verdict = {
    clean: "clean",
    repaired: `${found} repaired`,
    damaged: repair
      ? `${found}, not all repaired`
      : `${found}; \`pintosfs fsck --repair\` mends the image`,
  }[status];
  const most = verbose ? Number.POSITIVE_INFINITY : PROBLEMS_FOR_EACH_FILE;
  const isSound = verbose && status !== "damaged";
  await printLines([
    ...problemLines(problems, most),
    ...(status === "clean"
      ? []
      : costLines(report.cost, status === "repaired" || report.rescued.length > 0)),
    ...problemLines(remaining, most).map((line) => `still: ${line}`),
    ...(isSound
      ? await withVolume(image, { readOnly: true, offset }, async ({ disk }) =>
          volumeLines(describeVolume(disk)),
        )
      : []),
    `${image}: ${verdict} (${report.inodes} inodes, ${report.usedBlocks} of ${report.blocks} ` +
      `blocks used)`,
  ]);
}

export async function undo(
  file: string,
  image: string,
  { offset, force }: ImageFlags & { force?: boolean },
) {
  const bytes = await withDevice(image, { readOnly: false, offset, isBrief: true }, (device) =>
    runAlone(putBack(device, file, force)),
  );
  await printLines([`${image}: put ${formatSize(bytes)} back; it is as it was before the repair`]);
}
