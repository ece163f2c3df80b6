/** The commands that break the volume and mend it: `crash`, `flip` and `fsck`. */
import type { Stats } from "../../../api/fs/platform.js";
import { readBlock } from "../../../device/device.js";
import { errnoOf, reasonOf } from "../../../device/errors.js";
import { isDirectory } from "../../../format/inode.js";
import { LOG_START } from "../../../format/layout.js";
import { recordBlocks } from "../../../format/log-record.js";
import { isFrozen } from "../../../format/snapshots.js";
import { layoutOf, readSuperblock } from "../../../format/superblock.js";
import { LogReader } from "../../../journal/recovery.js";
import type { Thread } from "../../../threads/thread.js";
import { fsckUnder } from "../../../tools/fsck/fsck.js";
import type { PointerNode } from "../../../tools/inspect/data.js";
import { typeName } from "../../../tools/inspect/describe.js";
import { type Definition, type Job, numberOf, type Program } from "../job.js";
import type { Machine } from "../machine.js";
import { runAside } from "../scheduler.js";
import { blockName, plural } from "../sentences.js";
import { type Command, Mistake, parse } from "../syntax.js";
import type { SeenFile } from "../viewer.js";

/** Prints a sentence, which is also a step. */
function tell(job: Job, kind: string, sentence: string): void {
  job.print(sentence);
  job.machine.recorder.note(kind, sentence);
}

function mountAgain(job: Job): void {
  try {
    job.machine.mount();
    job.machine.recorder.note("mount", "The volume is mounted again, with a new cache.");
  } catch (error) {
    if (!errnoOf(error)) throw error;
    job.print(`The mount fails: ${reasonOf(error).replace("pintosfs fsck", "fsck")}.`);
  }
}

/** What recovery will make of each commit record. */
function* readLog({ image, environment }: Machine): Thread<string[]> {
  const superblock = yield* readSuperblock(image, { useBackup: true });
  const layout = layoutOf(superblock);
  const log = new LogReader(image, layout, superblock.logSalt, environment.crc32);
  const found: string[] = [];
  let position = 0;
  while (position < layout.logBlocks) {
    const tags = yield* log.transaction(position);
    if (typeof tags === "string") break;
    const record = `The commit record in block ${LOG_START + position} is whole`;
    found.push(`${record}, so recovery copies its ${plural(tags.length, "block")} home.`);
    position += tags.length + recordBlocks(tags.length, layout.blockSize);
  }
  const earlier = found.splice(0, Math.max(0, found.length - 3)).length;
  if (earlier > 0) found.unshift(`Recovery replays ${plural(earlier, "earlier commit")}.`);
  const end = `Block ${LOG_START + position}, next in the log, holds no whole commit record`;
  return [...found, `${end}, so recovery keeps nothing that came after the last commit.`];
}

/** `before` is what programs saw at the cut. */
function compare(job: Job, before: SeenFile[], after: SeenFile[]): void {
  const unmatched = new Map(after.map(({ path, inode }) => [path, inode]));
  const lines: string[] = [];
  for (const { path, inode } of before) {
    const now = unmatched.get(path);
    if (now?.number !== inode.number || typeName(now) !== typeName(inode)) {
      lines.push(`Lost: ${now ? "the new " : ""}${path}, whose name was never committed.`);
      continue;
    }
    const isSame =
      now.size === inode.size && `${Object.values(now.mtime)}` === `${Object.values(inode.mtime)}`;
    if (!isSame && !isDirectory(now))
      lines.push(`Lost: the latest changes to ${path}, which has ${plural(now.size, "byte")}.`);
    unmatched.delete(path);
  }
  for (const path of unmatched.keys())
    lines.push(`Back: ${path}, whose removal was never committed.`);
  const kept = after.filter(({ path }) => !unmatched.has(path));
  const names = kept.slice(0, 12).map(({ path }) => path);
  const rest = kept.length > names.length ? ` and ${kept.length - names.length} more` : "";
  const root = after.length > 0 ? "the root directory" : "an empty root directory";
  job.print(`Kept: ${names.join(", ") || root}${rest}.`);
  job.print(lines.join("\n") || "Nothing was lost.");
}

function crash(job: Job): void {
  const { machine, host } = job;
  const after = job.operands[0] === "after" ? numberOf(job.take("after")!) : undefined;
  const { operands: words, redirects } = job;
  const isLine = words.length === 1 && redirects.length === 0;
  const commands: Command[] = isLine ? parse(words[0]!) : [{ words, redirects }];
  if (commands.some(({ words }) => /^(crash|flip|fsck)$/.test(words[0] ?? "")))
    throw new Mistake("it cannot cut the power during crash, flip or fsck");
  const { volume } = machine.mounted;
  const { drive, recorder } = machine;
  const start = recorder.totals.writes;
  let before: SeenFile[] | undefined;
  drive.writesLeft = after ?? Number.POSITIVE_INFINITY;
  drive.onPowerCut = () => {
    before = machine.viewer.survey().files;
  };
  try {
    host.runAlone(host.program(commands));
  } finally {
    drive.writesLeft = Number.POSITIVE_INFINITY;
  }
  before ??= machine.viewer.survey().files;
  const writes = recorder.totals.writes - start;
  const dirty = plural(volume.disk.monitor.statistics().cache.dirty, "dirty block");
  if (after !== undefined && writes < after)
    job.print(`The command ended after only ${plural(writes, "device write")}.`);
  machine.abandon();
  tell(
    job,
    "crash",
    `The power fails after ${plural(writes, "device write")}, with ${dirty} in the cache.`,
  );
  for (const sentence of runAside(readLog(machine))) tell(job, "recover", sentence);
  const { restoring } = runAside(readSuperblock(machine.image, { useBackup: true })).snapshots;
  if (restoring)
    tell(job, "recover", "The superblock says that a restore has begun, so recovery finishes it.");
  mountAgain(job);
  if (!machine.isMounted) return;
  const { files } = machine.viewer.survey();
  // What a restore takes away is no loss.
  compare(job, restoring ? files : before, files);
  const names = machine.mounted.volume.snapshots.all.map(({ name }) => name);
  if (names.length > 0 || volume.snapshots.all.length > 0)
    job.print(`Snapshots: ${names.join(", ") || "none"}.`);
}

function firstBlock([node]: PointerNode[]): number | undefined {
  return node && ("count" in node ? node.block : firstBlock(node.children));
}

function* flip(job: Job): Program {
  const { machine } = job;
  const [target, which = "0"] = job.operands as [string, string?];
  const { layout, shape } = machine.viewer.live.disk;
  let [block, bit] = [Number(target), numberOf(which)];
  if (!/^\d+$/.test(target)) {
    const { ino } = yield* job.call<Stats>("stat", target);
    if (isFrozen(ino)) throw new Mistake("for a file of a snapshot, give a block's number");
    block = firstBlock(machine.viewer.inode(ino)?.pointers ?? []) ?? ino;
    // A small file lies in its inode's block.
    if (block === ino) bit += shape.bodyAt * 8;
  }
  if (block >= layout.blockCount)
    throw new Mistake(`choose a block from 0 to ${layout.blockCount - 1}`);
  if (bit >= layout.blockSize * 8) throw new Mistake(`the block has no bit ${which}`);
  const what = blockName(block, machine.viewer.survey().atlas.labelOf(block));
  machine.unmount();
  const data = runAside(readBlock(machine.image, block, layout.blockSize));
  data[bit >> 3]! ^= 1 << (bit & 7);
  runAside(machine.image.write(block, [data]));
  tell(job, "flip", `With the volume unmounted, bit ${bit} of ${what} is flipped on the disk.`);
  mountAgain(job);
}

function fsck(job: Job): void {
  const { machine, operands } = job;
  const repair = operands.length > 0;
  if (repair && !/^(--repair|-y)$/.test(operands[0]!))
    throw new Mistake(`unrecognized option '${operands[0]}'`);
  const { scheduler, drive, environment } = machine;
  machine.unmount();
  try {
    const report = machine.run(fsckUnder(scheduler, drive, { repair, environment }));
    for (const { path, message } of report.problems)
      tell(job, "fsck", `${path ? `${path}: ` : ""}${message}.`);
    const { moved, lost, unverified } = report.cost;
    for (const { from = "A file", to, isDamaged } of moved) {
      const why = isDamaged ? ", since some of its bytes may be wrong" : "";
      job.print(`${from} ${repair ? "is moved" : "would be moved"} to ${to}${why}.`);
    }
    for (const path of lost) job.print(`Beyond repair: ${path}.`);
    for (const path of unverified) job.print(`Kept, though no checksum vouches for it: ${path}.`);
    for (const { message } of report.remaining) job.print(`Not mended: ${message}.`);
    const advice = report.status === "damaged" && !repair ? "; run `fsck --repair`" : "";
    tell(job, "fsck", `The volume is ${report.status}${advice}.`);
    job.status = { clean: 0, repaired: 1, damaged: 4 }[report.status];
  } finally {
    mountAgain(job);
  }
}

export const FAULTS: Record<string, Definition> = {
  crash: {
    usage: "[after N] [COMMAND]",
    about: "cut the power, now or after a command's Nth device write",
    operands: [0],
    runsAlone: true,
    run: crash,
  },
  flip: {
    usage: "BLOCK|FILE [BIT]",
    about: "unmount, flip one bit on the disk, and mount again",
    operands: [1, 2],
    runsAlone: true,
    run: flip,
  },
  fsck: {
    usage: "[--repair]",
    about: "unmount, check or mend the volume, and mount again",
    operands: [0, 1],
    runsAlone: true,
    run: fsck,
  },
};
