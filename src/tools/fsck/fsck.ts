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
import { DOUBT, Findings, type Problem } from "./findings.js";
import { carryOut, changedBlocks, loadPlan, type Plan, storePlan } from "./plan.js";
import { type Rescue, repair } from "./repair.js";
import { afterReplay, readLog } from "./replay.js";
import { SnapshotFindings } from "./snapshots/check.js";
import { Holdings } from "./snapshots/holdings.js";
import { Keeper } from "./snapshots/keeper.js";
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
  /** The paths of the snapshots that go, or that of their directory if their names are lost too. */
  lostSnapshots: string[];
}

export interface FsckReport {
  status: "clean" | "repaired" | "damaged";
  problems: Problem[];
  cost: Cost;
  /** What was moved: nothing, unless this was a repair. */
  rescued: Rescue[];
  /** What a repair could not mend. */
  remaining: Problem[];
  /** Whether a repair was carried out, so that `cost` has been paid. */
  isCarriedOut: boolean;
  /** The names of the snapshots with damage that only deleting them removes. */
  damagedSnapshots: string[];
  snapshots: number;
  /** The blocks that snapshots hold beside `usedBlocks`. */
  snapshotBlocks: number;
  inodes: number;
  usedBlocks: number;
  blocks: number;
}

const NO_ROOM = {
  message: "there is no room for the repair; grow the image with `pintosfs resize`",
};
const CUT_SHORT = { message: "an earlier repair was cut short" };

const LOST_RESTORE = "a restore was cut short, and its snapshot is lost; the volume is a mixture";
const NO_COST: Cost = { moved: [], lost: [], unverified: [], lostSnapshots: [] };
/** A plan may come from a release that knew no snapshots. */
const WITHOUT_SNAPSHOTS = { damagedSnapshots: [], snapshots: 0, snapshotBlocks: 0 };

/** A repair that has been made in memory, on a volume whose log was emptied there first. */
interface Trial {
  copy: OverlayDevice;
  /** Those that it has written since. */
  sectors: number[];
  cost: Cost;
  findings: Findings;
}

type EmptyLog = (device: Device, live: Findings) => Thread<Keeper>;

class Checker {
  private readonly tolerant: TolerantDevice;
  private readonly context: { scheduler: Scheduler; environment: Environment };

  constructor(
    private readonly device: Device,
    private readonly options: FsckOptions,
    private readonly scheduler: Scheduler,
  ) {
    this.tolerant = new TolerantDevice(device);
    this.context = { scheduler, environment: options.environment };
  }

  *run(): Thread<FsckReport> {
    const { device, tolerant, options, scheduler } = this;
    const superblock = yield* readSuperblock(device, {
      readOnly: !options.repair,
      useBackup: true,
    });
    const unfinished = yield* loadPlan(device, superblock);
    if (unfinished) return yield* this.resume(superblock, unfinished);

    const problems = yield* this.checkSuperblocks(superblock);
    const { restoring } = superblock.snapshots;
    const replay =
      superblock.state === STATE.clean && !restoring
        ? undefined
        : yield* readLog(device, superblock, options.environment.crc32);
    const logged = replay?.copies ?? new Map();
    const holdings = yield* Holdings.read(tolerant, superblock, logged, this.context);
    if (replay && restoring && holdings.catalogue.indexOf(restoring) < 0) {
      replay.problems.push(LOST_RESTORE);
      replay.doubts |= DOUBT.lostCommit;
    }
    problems.push(...(replay?.problems ?? []).map((message) => ({ message })));
    function* emptyLog(on: Device, live?: Findings, isRepairing = true): Thread<Keeper> {
      const keeper = new Keeper(on, holdings, scheduler, live);
      if (replay) yield* keeper.emptyLog(afterReplay(superblock, replay, isRepairing));
      return keeper;
    }

    const committed = new OverlayDevice(tolerant);
    const state = (yield* emptyLog(committed)).journal.superblock;
    const findings = yield* this.check(committed, state, holdings, false);
    const snapshots = yield* SnapshotFindings.gather(holdings, findings, tolerant.unreadable);
    const report: FsckReport = {
      status: "clean",
      problems: problems.concat(findings.problems, snapshots.problems),
      cost: { ...NO_COST, lostSnapshots: snapshots.lost },
      rescued: [],
      remaining: [],
      isCarriedOut: false,
      ...countsOf(findings, snapshots),
    };
    if (report.problems.length === 0) {
      if (options.repair) yield* emptyLog(tolerant, findings, false);
      return report;
    }

    report.status = "damaged";
    const trial =
      (yield* this.dryRun(emptyLog, findings, snapshots)) ??
      (yield* this.dryRun(
        emptyLog,
        yield* this.check(committed, state, holdings, true),
        snapshots,
      ));
    if (!trial) return { ...report, remaining: [NO_ROOM] };
    report.cost = trial.cost;
    return options.repair ? yield* this.finish(report, trial, emptyLog) : report;
  }

  private *resume(superblock: Superblock, plan: Plan): Thread<FsckReport> {
    const stored = JSON.parse(plan.report);
    const cost = { ...NO_COST, ...stored.cost };
    const report: FsckReport = { ...WITHOUT_SNAPSHOTS, ...stored, cost, isCarriedOut: true };
    if (!this.options.repair) {
      const problems = [CUT_SHORT, ...report.problems];
      return { ...report, status: "damaged", problems, rescued: [], isCarriedOut: false };
    }
    yield* carryOut(this.device, superblock, plan, this.options.environment.random(8));
    return report;
  }

  /** Checks what a trial has made, and puts it into the image. */
  private *finish(report: FsckReport, { copy, sectors, findings }: Trial, emptyLog: EmptyLog) {
    const { device } = this;
    const repaired = yield* readSuperblock(copy);
    const holdings = yield* Holdings.read(copy, repaired, new Map(), this.context);
    const after = yield* this.check(copy, repaired, holdings, false);
    const snapshots = yield* SnapshotFindings.gather(holdings, after, new Set());
    const remaining = after.problems.concat(snapshots.problems);
    const outcome: FsckReport = {
      ...report,
      ...countsOf(after, snapshots),
      status: remaining.length === 0 ? "repaired" : "damaged",
      rescued: report.cost.moved,
      remaining,
      isCarriedOut: true,
    };
    const plan = {
      report: JSON.stringify(outcome),
      blocks: yield* changedBlocks(copy, sectors, repaired),
    };
    const { kept, journal } = yield* emptyLog(this.tolerant, findings);
    const isFree = (block: number) =>
      !findings.evidence.isUsed(block) && !hasBit(findings.reached, block) && !kept.has(block);
    // New copies and lists go ahead of the plan, and the superblock that binds it leads to them.
    // So no home is overwritten while the superblock says that a snapshot reads it.
    for (const [block, data] of plan.blocks) {
      if (!(holdings.hasPlace(block) && isFree(block))) continue;
      yield* device.write(block, [data]);
      plan.blocks.delete(block);
    }
    const isSpare = (block: number) =>
      isFree(block) &&
      findings.evidence.isUsed(block) === false &&
      !hasBit(after.claimed, block) &&
      !holdings.keeps(block);
    const superblock = {
      ...journal.superblock,
      snapshots: repaired.snapshots,
      readOnlyFeatures: repaired.readOnlyFeatures,
      incompatibleFeatures: repaired.incompatibleFeatures,
    };
    const binding = yield* storePlan(device, superblock, plan, isSpare);
    if (!binding) return { ...report, remaining: [NO_ROOM] };
    yield* carryOut(device, binding, plan, this.options.environment.random(8));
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

  private *check(
    device: Device,
    superblock: Superblock,
    holdings: Holdings,
    isShortOfRoom: boolean,
  ): Thread<Findings> {
    const layout = layoutOf(superblock);
    const table = new ChecksumTable(
      device,
      layout,
      profileOf(superblock).checksumBlocks,
      this.scheduler,
    );
    const { environment, onProgress = () => {} } = this.options;
    for (const disputed = new Set<number>(); ; ) {
      const evidence = new Evidence(device, layout, table, environment, holdings);
      const findings = new Findings(evidence, superblock, isShortOfRoom);
      if (yield* checkVolume(findings, disputed, onProgress)) return findings;
    }
  }

  /** Undefined if the volume has no room for it. */
  private *dryRun(
    emptyLog: EmptyLog,
    findings: Findings,
    snapshots: SnapshotFindings,
  ): Thread<Trial | undefined> {
    const copy = new OverlayDevice(this.tolerant);
    try {
      const keeper = yield* emptyLog(copy, findings);
      const emptied = new Map(copy.sectors);
      yield* keeper.mend(snapshots);
      const moved = yield* repair(keeper, findings, this.scheduler);
      const unverified = [...new Set([...findings.unverified, ...snapshots.unverified])];
      const cost = { moved, lost: [...findings.lost], unverified, lostSnapshots: snapshots.lost };
      const sectors = [...copy.sectors.keys()].filter(
        (at) => copy.sectors.get(at) !== emptied.get(at),
      );
      return { copy, sectors, cost, findings };
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
      return undefined;
    }
  }
}

function countsOf({ inodeCount, claimedCount, layout }: Findings, snapshots: SnapshotFindings) {
  return {
    inodes: inodeCount,
    usedBlocks: claimedCount,
    blocks: layout.dataBlocks,
    snapshots: snapshots.holdings.catalogue.snapshots.length,
    snapshotBlocks: snapshots.blockCount,
    damagedSnapshots: snapshots.damaged,
  };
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
