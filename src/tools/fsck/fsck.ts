/**
 * fsck: checks a volume as its last commit left it, and repairs it if asked to.
 *
 * Every repair is first made on a copy in memory, which also tells what it would cost. Only a
 * finished one reaches the image, and all at once.
 */

import { type Device, readBlock } from "../../device/device.js";
import { errnoOf } from "../../device/errors.js";
import { OverlayDevice } from "../../device/overlay-device.js";
import { hasBit } from "../../format/bitmap.js";
import type { Environment } from "../../format/environment.js";
import { SUPERBLOCK } from "../../format/layout.js";
import {
  INCOMPATIBLE_FEATURE,
  isIntactSuperblock,
  layoutOf,
  profileOf,
  readSuperblock,
  STATE,
  type Superblock,
} from "../../format/superblock.js";
import { ChecksumTable } from "../../journal/checksum-table.js";
import { Scheduler, type Thread } from "../../threads/thread.js";
import { checkVolume } from "./check-volume.js";
import { Evidence } from "./evidence.js";
import { Findings, type Problem } from "./findings.js";
import { carryOut, changedBlocks, loadPlan, storePlan } from "./plan.js";
import { type Rescue, repair } from "./repair.js";
import { emptyLog, readLog } from "./replay.js";
import { TolerantDevice } from "./tolerant-device.js";

export interface FsckOptions {
  repair?: boolean;
  onProgress?: (done: number, total: number) => void;
  environment: Environment;
}

/** What a repair has cost, or would. */
export interface Cost {
  /** Files and directories that go to /lost+found. */
  moved: Rescue[];
  /** Names that lead to nothing any more. */
  lost: string[];
  /** Files that stay in place, though no checksum vouches for them. */
  unverified: string[];
}

export interface FsckReport {
  status: "clean" | "repaired" | "damaged";
  problems: Problem[];
  cost: Cost;
  /** What was moved: nothing, unless this was a repair. */
  rescued: Rescue[];
  /** What a repair could not mend. */
  remaining: Problem[];
  inodes: number;
  usedBlocks: number;
  blocks: number;
}

const NO_ROOM = {
  message: "there is no room for the repair; grow the image with `pintosfs resize`",
};
const CUT_SHORT = { message: "an earlier repair was cut short" };

class Checker {
  constructor(
    private readonly device: Device,
    private readonly options: FsckOptions,
    private readonly scheduler: Scheduler,
  ) {}

  *run(): Thread<FsckReport> {
    const { device, options, scheduler } = this;
    const { environment } = options;
    let superblock = yield* readSuperblock(device, { readOnly: !options.repair, useBackup: true });
    const unfinished = yield* loadPlan(device, superblock);
    if (unfinished) {
      const report: FsckReport = JSON.parse(unfinished.report);
      if (!options.repair)
        return {
          ...report,
          status: "damaged",
          problems: [CUT_SHORT, ...report.problems],
          rescued: [],
        };
      yield* carryOut(device, superblock, unfinished, environment.random(8));
      return report;
    }

    const problems = yield* this.checkSuperblocks(superblock);
    const replay =
      superblock.state === STATE.clean
        ? undefined
        : yield* readLog(device, superblock, environment.crc32);
    problems.push(...(replay?.problems ?? []).map((message) => ({ message })));
    const committed = new OverlayDevice(new TolerantDevice(device));
    const state = replay
      ? yield* emptyLog(committed, superblock, replay, { scheduler, environment }, true)
      : superblock;
    const findings = yield* this.check(committed, state, false);
    const all = problems.concat(findings.problems);
    const nothing = { moved: [], lost: [], unverified: [] };
    const report: FsckReport = {
      status: "clean",
      problems: all,
      cost: nothing,
      rescued: [],
      remaining: [],
      ...countsOf(findings),
    };
    if (all.length === 0) {
      if (options.repair && replay)
        yield* emptyLog(device, superblock, replay, { scheduler, environment }, false);
      return report;
    }

    report.status = "damaged";
    const trial =
      (yield* this.dryRun(committed, findings)) ??
      (yield* this.dryRun(committed, yield* this.check(committed, state, true)));
    if (!trial) return { ...report, remaining: [NO_ROOM] };
    report.cost = trial.cost;
    if (!options.repair) return report;

    const after = yield* this.check(trial.copy, yield* readSuperblock(trial.copy), false);
    const status = after.problems.length === 0 ? "repaired" : "damaged";
    const outcome: FsckReport = {
      ...report,
      ...countsOf(after),
      status,
      rescued: trial.cost.moved,
      remaining: after.problems,
    };
    const plan = {
      report: JSON.stringify(outcome),
      blocks: yield* changedBlocks(trial.copy, state),
    };
    if (replay)
      superblock = yield* emptyLog(device, superblock, replay, { scheduler, environment }, true);
    const isSpare = (block: number) =>
      !hasBit(after.claimed, block) &&
      findings.evidence.isUsed(block) === false &&
      !hasBit(findings.claimed, block);
    const binding = yield* storePlan(device, superblock, plan, isSpare);
    if (!binding) return { ...report, remaining: [NO_ROOM] };
    yield* carryOut(device, binding, plan, environment.random(8));
    return outcome;
  }

  private *checkSuperblocks(superblock: Superblock): Thread<Problem[]> {
    const { blockSize, backupSuperblock } = layoutOf(superblock);
    const problems: Problem[] =
      superblock.incompatibleFeatures & INCOMPATIBLE_FEATURE.repairing ? [CUT_SHORT] : [];
    for (const [block, name] of [
      [SUPERBLOCK, "superblock"],
      [backupSuperblock, "backup superblock"],
    ] as const) {
      if (isIntactSuperblock(yield* readBlock(this.device, block, blockSize))) continue;
      problems.push({ message: `the ${name}, block ${block}, is damaged` });
    }
    return problems;
  }

  private *check(device: Device, superblock: Superblock, isShortOfRoom: boolean): Thread<Findings> {
    const layout = layoutOf(superblock);
    const table = new ChecksumTable(
      device,
      layout,
      profileOf(superblock).checksumBlocks,
      this.scheduler,
    );
    const { environment, onProgress = () => {} } = this.options;
    for (const disputed = new Set<number>(); ; ) {
      const evidence = new Evidence(device, layout, table, environment);
      const findings = new Findings(evidence, superblock, isShortOfRoom);
      if (yield* checkVolume(findings, disputed, onProgress)) return findings;
    }
  }

  /** Undefined if the volume has no room for it. */
  private *dryRun(
    device: Device,
    findings: Findings,
  ): Thread<{ copy: OverlayDevice; cost: Cost } | undefined> {
    const copy = new OverlayDevice(device);
    try {
      const moved = yield* repair(copy, findings, this.scheduler);
      return {
        copy,
        cost: { moved, lost: [...findings.lost], unverified: [...findings.unverified] },
      };
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
      return undefined;
    }
  }
}

function countsOf({ inodeCount, claimedCount, layout }: Findings) {
  return { inodes: inodeCount, usedBlocks: claimedCount, blocks: layout.dataBlocks };
}

/** For a thread that `scheduler` is running. */
export function fsckUnder(
  scheduler: Scheduler,
  device: Device,
  options: FsckOptions,
): Thread<FsckReport> {
  return new Checker(device, options, scheduler).run();
}

/** The caller closes the device. */
export function fsck(device: Device, options: FsckOptions): Promise<FsckReport> {
  const scheduler = new Scheduler();
  return scheduler.run({ name: "fsck" }, fsckUnder(scheduler, device, options));
}
