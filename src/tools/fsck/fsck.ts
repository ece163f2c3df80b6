/** fsck: checks a volume as its last commit left it, and repairs it if asked to. */
import { type Environment, systemEnvironment } from "../../core/environment.js";
import { assemble } from "../../core/parts.js";
import { Store } from "../../core/store.js";
import type { Device } from "../../device/device.js";
import { readSuperblock, STATE } from "../../format/superblock.js";
import { FsError } from "../../os/errors.js";
import { checkVolume } from "./check-volume.js";
import type { Findings, Problem } from "./findings.js";
import { type Rescue, repair } from "./repair.js";

export interface FsckOptions {
  repair?: boolean;
  onProgress?: (done: number, total: number) => void;
  environment?: Environment;
}

export interface FsckReport {
  status: "clean" | "repaired" | "damaged";
  problems: Problem[];
  rescued: Rescue[];
  /** What a repair could not mend. */
  remaining: Problem[];
  inodes: number;
  usedBlocks: number;
  blocks: number;
}

const CACHE_SIZE = 4 * 1024 * 1024;

/** The caller closes the device. */
export async function fsck(device: Device, options: FsckOptions = {}): Promise<FsckReport> {
  const { onProgress = () => {}, environment = systemEnvironment({ report: () => {} }) } = options;
  const check = async (readOnly: boolean): Promise<Findings> => {
    const superblock = await readSuperblock(device, { readOnly, useBackup: true });
    const store = new Store(device, superblock, { readOnly, environment, cacheSize: CACHE_SIZE });
    return checkVolume(assemble(store), onProgress);
  };
  let findings = await check(!options.repair);
  const { store } = findings.parts;
  const problems = findings.problems;
  let rescued: Rescue[] = [];
  let remaining: Problem[] = [];

  if (options.repair && (problems.length > 0 || store.journal.superblock.state !== STATE.clean)) {
    await store.journal.checkpoint();
    try {
      rescued = await repair(findings);
    } catch (error) {
      if (!(error instanceof FsError) || error.code !== "ENOSPC") throw error;
      remaining.push({
        message: "there is no room to finish the repair; grow the image with `pintosfs resize`",
      });
    }
    await store.shutDown();
    if (problems.length > 0) {
      findings = await check(true);
      remaining = [...remaining, ...findings.problems];
    }
  }
  const isRepaired = options.repair && remaining.length === 0;
  return {
    status: problems.length === 0 ? "clean" : isRepaired ? "repaired" : "damaged",
    problems,
    rescued,
    remaining,
    inodes: findings.inodeCount,
    usedBlocks: findings.claimedCount,
    blocks: store.layout.dataBlocks,
  };
}
