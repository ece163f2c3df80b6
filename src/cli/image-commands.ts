/** `pintosfs mkfs`, `info`, `fsck` and `resize`. */
import { formatSize, parseSize } from "../core/sizes.js";
import { FileDevice } from "../device/file-device.js";
import type { Problem } from "../tools/fsck/findings.js";
import { fsck as check } from "../tools/fsck/fsck.js";
import { describeVolume } from "../tools/inspect/describe.js";
import { mkfs as format, type MkfsOptions } from "../tools/mkfs.js";
import { resize as grow } from "../tools/resize.js";
import { copyProgress } from "./cp.js";
import { withVolume } from "./image-path.js";
import { fieldLines, printJson, printLines, withProgress } from "./output.js";

const FSCK_STATUS = { clean: 0, repaired: 1, damaged: 4 };
/** The rest are in `--json`. */
const PROBLEMS_FOR_EACH_FILE = 5;

const describe = (image: string) =>
  withVolume(image, true, async ({ store }) => describeVolume(store));

export async function mkfs(image: string, flags: MkfsOptions & { quiet?: boolean }): Promise<void> {
  await withProgress((show) => format(image, { ...flags, onProgress: copyProgress(show) }));
  if (flags.quiet) return;
  const { size, profile, freeBlocks, blockSize } = await describe(image);
  await printLines([
    `${image}: ${formatSize(size)}, ${profile} profile, ${formatSize(freeBlocks * blockSize)} free`,
  ]);
}

export function volumeLines(volume: ReturnType<typeof describeVolume>): string[] {
  const blocks = (count: number) => `${formatSize(count * volume.blockSize)} (${count} blocks)`;
  return fieldLines([
    ["format", `pintosfs version ${volume.version}`],
    ["profile", `${volume.profile}, ${volume.blockSize}-byte blocks`],
    ["label", volume.label || "(none)"],
    ["uuid", volume.uuid],
    ["created", volume.created],
    ["state", volume.state === "clean" ? "clean" : "needs recovery, which the next mount does"],
    ["size", blocks(volume.blocks)],
    ["used", blocks(volume.usedBlocks)],
    ["free", blocks(volume.freeBlocks)],
    ["inodes", volume.inodes],
    ["groups", `${volume.groups}, ${volume.initialisedGroups} in use`],
    ["log", `${blocks(volume.logBlocks)} from block ${volume.logStart}`],
    ["backup", `superblock in block ${volume.backupSuperblock}`],
  ]);
}

export async function info(image: string, { json }: { json?: boolean }): Promise<void> {
  const volume = await describe(image);
  await (json ? printJson(volume) : printLines(volumeLines(volume)));
}

function problemLines(problems: Problem[]): string[] {
  const counts = new Map<string | undefined, number>();
  return problems.flatMap(({ path, message }) => {
    const count = (counts.get(path) ?? 0) + 1;
    counts.set(path, count);
    if (path === undefined) return message;
    if (count <= PROBLEMS_FOR_EACH_FILE) return `${path}: ${message}`;
    return count === PROBLEMS_FOR_EACH_FILE + 1 ? `${path}: and more, which --json lists` : [];
  });
}

export async function fsck(
  image: string,
  flags: { repair?: boolean; y?: boolean; n?: boolean; json?: boolean },
) {
  const repair = (flags.repair || flags.y) && !flags.n;
  const device = await FileDevice.open(image, { readOnly: !repair });
  const report = await withProgress((show) => {
    const onProgress = (done: number, total: number) =>
      show(() => `checked ${done} of ${total} blocks`);
    return check(device, { repair, onProgress });
  }).finally(() => device.close());
  process.exitCode = FSCK_STATUS[report.status];
  if (flags.json) return printJson(report);
  const { problems, status } = report;
  const found = `${problems.length} problem${problems.length === 1 ? "" : "s"}`;
  const verdict = {
    clean: "clean",
    repaired: `${found} repaired`,
    damaged: repair
      ? `${found}, not all repaired`
      : `${found}; \`pintosfs fsck --repair\` saves what it can`,
  }[status];
  await printLines([
    ...problemLines(problems),
    ...report.rescued.map(({ from, to }) => `moved ${from ?? "a lost file"} to ${to}`),
    ...problemLines(report.remaining).map((line) => `still: ${line}`),
    `${image}: ${verdict} (${report.inodes} inodes, ` +
      `${report.usedBlocks} of ${report.blocks} blocks used)`,
  ]);
}

export async function resize(image: string, sizeText: string): Promise<void> {
  const size = parseSize(sizeText);
  const device = await FileDevice.open(image);
  const extend = device.hasFixedSize() ? undefined : (bytes: number) => device.resize(bytes);
  const { before, after } = await grow(device, size, extend).finally(() => device.close());
  await printLines([
    `${image}: ${before === after ? "already" : `grown from ${formatSize(before)} to`} ` +
      `${formatSize(after)}`,
  ]);
}
