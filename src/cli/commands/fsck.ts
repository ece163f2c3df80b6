/** `pintosfs fsck`. */
import type { Command } from "commander";
import { FsError } from "../../device/errors.js";
import type { Problem } from "../../tools/fsck/findings.js";
import type { Cost, FsckReport } from "../../tools/fsck/fsck.js";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import { complain, printJson, printLines, withProgress } from "../output.js";
import { volumeLines } from "../text/volume.js";

/** As fsck(8) has it. */
const FSCK_COULD_NOT_RUN = 8;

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

function costLines({ moved, lost, unverified, lostSnapshots }: Cost, isDone: boolean): string[] {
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
    ...lostSnapshots.map((path) =>
      path.lastIndexOf("/") === 0 ? `${lose} every snapshot` : `${lose} the snapshot ${path}`,
    ),
    `${total}, and ${leave} ${counted(unverified.length, "file")} in place unverified`,
  ];
}

function verdictOf(report: FsckReport, repair: boolean | undefined): string {
  const found = counted(report.problems.length, "problem");
  if (report.status !== "damaged") return report.status === "clean" ? "clean" : `${found} repaired`;
  if (repair) return `${found}, not all repaired`;
  const what = report.damagedSnapshots.length > 0 ? "what can be mended" : "the image";
  return `${found}; \`pintosfs fsck --repair\` mends ${what}`;
}

function countsOf({ inodes, usedBlocks, blocks, snapshots, snapshotBlocks }: FsckReport): string {
  const held = `, and ${snapshotBlocks} more by ${counted(snapshots, "snapshot")}`;
  return `${inodes} inodes, ${usedBlocks} of ${blocks} blocks used${snapshots > 0 ? held : ""}`;
}

function wayOut(image: string, name: string): string {
  return (
    `the snapshot ${name} cannot be mended; copy what you want from /.snapshots/${name}, ` +
    `and then run \`pintosfs snapshot delete ${image} ${name}\``
  );
}

async function fsck(image: string, flags: FsckFlags): Promise<void> {
  const { systemEnvironment } = await import("../../host/environment.js");
  const { UndoDevice } = await import("../../node/undo.js");
  const { runAlone } = await import("../../threads/thread.js");
  const { fsck: check } = await import("../../tools/fsck/fsck.js");
  const { describeVolume } = await import("../../tools/inspect/describe.js");
  const { withDevice, withVolume } = await import("../images.js");
  const { refuseToOverwrite } = await import("../../host/image/overwrite.js");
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
  const most = verbose ? Number.POSITIVE_INFINITY : PROBLEMS_FOR_EACH_FILE;
  const isSound = verbose && status !== "damaged";
  await printLines([
    ...problemLines(problems, most),
    ...(status === "clean" ? [] : costLines(report.cost, report.isCarriedOut)),
    ...problemLines(remaining, most).map((line) => `still: ${line}`),
    ...report.damagedSnapshots.map((name) => wayOut(image, name)),
    ...(isSound
      ? await withVolume(image, { readOnly: true, offset }, async ({ disk }) =>
          volumeLines(describeVolume(disk)),
        )
      : []),
    `${image}: ${verdictOf(report, repair)} (${countsOf(report)})`,
  ]);
}

export function addFsck(program: Command): void {
  // The last are what fsck(8) and systemd pass to a checker. Only -y and -n make a difference.
  define(
    program,
    "fsck <image>",
    "check an image, and repair it if asked",
    ["fsck disk.img", "fsck disk.img --repair --undo disk.undo"],
    ["-y", "-n", "-a", "-p", "-f", "-C [fd]"],
  )
    .option("--repair", "mend it; without this, say what that would cost")
    .option("-z, --undo <file>", "keep what the repair overwrites, for `pintosfs undo`")
    .option("-v, --verbose", "list every problem, and describe the volume")
    .option("--json", "print JSON")
    .addHelpText("after", "\nExit status: 0 clean, 1 repaired, 4 damage left, 8 could not run.")
    .exitOverride(({ exitCode }) => process.exit(exitCode && FSCK_COULD_NOT_RUN))
    .action(async (image, flags) =>
      fsck(image, flags).catch((error) => complain(error, FSCK_COULD_NOT_RUN)),
    );
}
