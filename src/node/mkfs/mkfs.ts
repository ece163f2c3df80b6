/** mkfs: formats an image file or a block device, and takes care not to destroy what is there. */

import { createHash, randomUUID } from "node:crypto";
import { damaged, errnoOf, FsError, reasonOf } from "../../device/errors.js";
import { exactSize, formatSize, parseOffset, parseSize } from "../../encoding/sizes.js";
import type { Time } from "../../encoding/time.js";
import { identify } from "../../foreign/identify.js";
import type { Environment, Owner } from "../../format/environment.js";
import { LOG_START, logSizeFor, MAX_BLOCKS, MIN_BLOCKS } from "../../format/layout.js";
import { profileNamed } from "../../format/profiles.js";
import { syncDirectoryOf } from "../../host/durable.js";
import { currentOwner, systemEnvironment } from "../../host/environment.js";
import { fs, type HostPath, pathText, removeIfThere } from "../../host/fs.js";
import { openGate } from "../../host/image/gate.js";
import type { Image } from "../../host/image/image.js";
import { bytesOf } from "../../host/path-text.js";
import { runAlone, type Thread } from "../../threads/thread.js";
import { describeVolume } from "../../tools/inspect/describe.js";
import { checkPlan, formatVolume, type VolumePlan } from "../../tools/mkfs.js";
import { parseOwner, parseUuid } from "../../tools/mkfs-options.js";
import { statOnHost } from "../copy/host-tree.js";
import { Progress } from "../copy/progress.js";
import { MIB, sizeNeededFor } from "./estimate.js";
import { blocksOfCopy, leastSizeFor, logThatLeaves } from "./measure.js";
import type { Original } from "./original.js";
import { populate } from "./populate.js";
import { type Source, type SourceOptions, withSource } from "./source.js";
import { refuseIfHoldsData, wipeSignatures } from "./target.js";

export interface MkfsOptions extends SourceOptions {
  /**
   * Bytes, a size such as "10G", or "auto" to fit `from`. If left out, the size of the target or of
   * its partition, or else that of the volume in `from`, or else the profile's.
   */
  size?: number | string;
  /** This and `label` are those of the volume in `from`, if they are left out. */
  profile?: "standard" | "pintos";
  label?: string;
  uuid?: string;
  /** "UID:GID" for everything that `from` brings. */
  owner?: string;
  /**
   * "UID:GID" for the root directory. If left out, `owner`, or else the owner in the volume in
   * `from`, or else whoever formats.
   */
  rootOwner?: string;
  /** Where in the image the volume starts. Nothing before it or after it is touched. */
  offset?: number | string;
  /** Formats a target that holds data. */
  force?: boolean;
  /** Stops the work. An image file is then left as it was. */
  signal?: AbortSignal;
  /** @internal */
  onProgress?(files: number, bytes: number): void;
  /** @internal */
  onWarning?(message: string): void;
}

/** What the log of a volume that grows with its archive is made to suit, at the least. */
const LIKELY_ARCHIVE_BYTES = 16 * MIB;

function sourceDateEpoch(): Time | undefined {
  const text = process.env.SOURCE_DATE_EPOCH?.trim();
  if (!text) return undefined;
  if (/^\d{1,15}$/.test(text)) return { sec: Number(text), nsec: 0 };
  throw new FsError(
    "EINVAL",
    `SOURCE_DATE_EPOCH is "${text}"; set it to whole seconds since 1970, or unset it`,
  );
}

/** With both a UUID and an epoch, nothing in the image is left to chance. */
function environmentFor(uuid: Buffer | undefined, epoch: Time | undefined): Environment {
  const environment = systemEnvironment({ report: () => {} });
  if (epoch) environment.now = () => epoch;
  let draws = 0;
  if (epoch && uuid) {
    environment.random = (size) =>
      createHash("sha256").update(uuid).update(`${draws++}`).digest().subarray(0, size);
  }
  return environment;
}

class Builder {
  private readonly epoch = sourceDateEpoch();
  private readonly environment: Environment;
  private readonly original: Original | undefined;
  private readonly images = new Set<string>();
  private readonly plan: VolumePlan;
  private readonly owner: Owner | undefined;
  private readonly progress: Progress;
  private readonly isAuto: boolean;

  constructor(
    private readonly options: MkfsOptions,
    private readonly source: Source | undefined,
  ) {
    this.original = source && "original" in source ? source.original : undefined;
    const disk = this.original?.volume.disk;
    const old = disk && describeVolume(disk);
    const { size, label = old?.label, profile = old?.profile } = options;
    const uuid = options.uuid === undefined ? undefined : parseUuid(options.uuid);
    this.isAuto = `${size}`.trim().toLowerCase() === "auto";
    this.owner = parseOwner(options.owner);
    this.plan = {
      profile: profileNamed(profile ?? "standard"),
      size: size === undefined || this.isAuto ? Number.NaN : parseSize(size),
      uuid,
      // With the same key, a copy needs the same number of blocks each time.
      hashKey: disk?.superblock.hashKey,
      label,
      rootOwner: parseOwner(options.rootOwner) ?? this.owner,
    };
    this.environment = environmentFor(uuid, this.epoch);
    this.progress = new Progress(options.signal, options.onProgress);
    if (this.isAuto && !this.source)
      throw new FsError("EINVAL", "a size of auto fits a tree; name one with --from");
  }

  async build(target: Image): Promise<void> {
    const { plan, source, original, options } = this;
    this.keepOut(target);
    const hasOffset = options.offset !== undefined && target.size > 0;
    const isInPlace = target.offset > 0 || hasOffset || target.hasFixedSize();
    const { blockSize } = plan.profile;
    // What is overwritten in place cannot be put back, so damage must be found beforehand.
    const blocks =
      original &&
      (await original.volume.run(blocksOfCopy(original, plan.profile, this.progress, isInPlace)));
    if (this.isAuto && blocks !== undefined) plan.size = leastSizeFor(blocks, blockSize);
    else if (this.isAuto && source && "directory" in source)
      plan.size = await this.sizeFor(source.directory);
    else if (this.isAuto && !isInPlace) this.planToGrow();
    const wanted = Number.isNaN(plan.size) ? undefined : plan.size;
    const isPart = hasOffset || (isInPlace && (await runAlone(this.isPartOf(target, wanted))));
    const capacity = isPart ? await runAlone(target.capacityToFormat(wanted)) : { size: Infinity };
    if (wanted === undefined) {
      const least = MIN_BLOCKS * blockSize;
      if (capacity.size < least) target.checkFits(least, capacity, "choose another place");
      plan.size = Math.min(capacity.size, target.size || this.defaultSize(blocks));
    }
    const reach = isPart ? plan.size : target.size;
    target.checkFits(plan.size, capacity, "leave out --size to use it all");
    if (!options.force) await runAlone(refuseIfHoldsData(target, reach));
    if (blocks !== undefined) this.planToHold(blocks);
    checkPlan(plan);
    // What was there cannot be put back, so a tree must be sure to fit beforehand.
    if (isInPlace && !this.isAuto) await this.checkFits();
    await target.beginFormat(reach);
    if (isInPlace) {
      target.setLength(Math.max(reach, plan.size));
      await runAlone(wipeSignatures(target, reach));
    } else if (source) return this.inDraft(target);
    else await runAlone(target.erase(plan.size));
    await this.fill(target);
  }

  /** Whether to leave the rest of the disk alone. A table, RAID and their like claim all of it. */
  private *isPartOf(target: Image, wanted: number | undefined): Thread<boolean> {
    if (target.isWindow) return true;
    if (wanted === undefined || wanted >= target.size) return false;
    return (yield* identify(target))?.size !== 0;
  }

  /** The image is not copied into itself. */
  private keepOut({ store }: Image): void {
    for (const { path } of store.layers) {
      const identity = statOnHost(bytesOf(path), true)?.identity;
      if (identity) this.images.add(identity);
    }
  }

  /** A copy is as large as its original, or as much larger as its `blocks` need. */
  private defaultSize(blocks = 0): number {
    const { blockSize, defaultSize } = this.plan.profile;
    const old = this.original?.volume.disk.layout;
    if (!old) return defaultSize;
    const size = Math.min(old.blockCount * old.blockSize, MAX_BLOCKS * blockSize);
    return Math.max(size, leastSizeFor(blocks, blockSize));
  }

  private planToHold(blocks: number): void {
    const { plan } = this;
    const { blockSize } = plan.profile;
    const least = leastSizeFor(blocks, blockSize);
    if (plan.size < least) {
      const { original } = this;
      throw new FsError(
        "ENOSPC",
        `${original!.label(original!.top.path)} does not fit in ${exactSize(plan.size)}: ` +
          `it needs ${formatSize(least)}; use --size ${exactSize(least)}, or --size auto`,
      );
    }
    plan.logBlocks = logThatLeaves(blocks, blockSize, Math.floor(plan.size / blockSize));
  }

  /** For when the volume is made. */
  async warnOfSnapshots(): Promise<void> {
    const warning = await this.original?.volume.run(this.original.warningOfSnapshots());
    if (warning) this.warn(warning);
  }

  private readonly warn = (message: string): void => {
    if (this.options.onWarning) this.options.onWarning(message);
    else process.emitWarning(message);
  };

  private planToGrow(): void {
    const { from = "-" } = this.options;
    const { blockSize } = this.plan.profile;
    const likely = Math.max(LIKELY_ARCHIVE_BYTES, from === "-" ? 0 : fs.statSync(from).size);
    this.plan.logBlocks = logSizeFor(blockSize, likely / blockSize);
    this.plan.size = (Math.ceil((this.plan.logBlocks * blockSize) / MIB) + 1) * MIB;
  }

  /** A copy can fail halfway, so the image is built under another name, and renamed when whole. */
  private async inDraft(file: Image): Promise<void> {
    const path = fs.realpathSync(file.name);
    const draft = await openToFormat(`${path}.${randomUUID().slice(0, 8)}.part`, this.options);
    try {
      this.keepOut(draft);
      const { mode, uid, gid } = fs.fstatSync(file.fd);
      if (currentOwner().uid === 0) fs.fchownSync(draft.fd, uid, gid);
      fs.fchmodSync(draft.fd, mode);
      await draft.beginFormat(this.plan.size);
      draft.setLength(this.plan.size);
      await this.fill(draft);
      await file.replaceWith(draft.name, path);
    } finally {
      removeIfThere(draft.name);
      await runAlone(draft.close());
    }
  }

  private async fill(device: Image): Promise<void> {
    const { environment, epoch, images, plan, source, owner, progress } = this;
    const { blockSize } = plan.profile;
    const logBlocks = plan.logBlocks ?? logSizeFor(blockSize, Math.floor(plan.size / blockSize));
    await runAlone(device.lease.moveTo({ block: LOG_START + logBlocks, blockSize }));
    await runAlone(formatVolume(device, plan, environment));
    if (!source) return;
    const rootOwner = plan.rootOwner ?? (this.original ? undefined : currentOwner());
    const grows = "archive" in source && plan.logBlocks !== undefined;
    try {
      await populate(device, source, {
        environment,
        epoch,
        images,
        progress,
        onWarning: this.warn,
        owner,
        rootOwner,
        grows,
      });
    } catch (error) {
      if (this.original && errnoOf(error) === "EIO")
        throw damaged(`${reasonOf(error)}; run \`pintosfs fsck\` on ${this.options.from}`);
      if (errnoOf(error) !== "ENOSPC") throw error;
      await this.checkFits();
      if (!("archive" in source) || grows) throw error;
      throw new FsError(
        "ENOSPC",
        `the archive does not fit in ${formatSize(plan.size)}; use --size auto, or a larger size`,
      );
    }
  }

  private sizeFor(directory: Buffer): Promise<number> {
    return runAlone(
      sizeNeededFor(directory, this.plan.profile.blockSize, this.images, this.progress),
    );
  }

  private async checkFits(): Promise<void> {
    if (!this.source || !("directory" in this.source)) return;
    const needed = await this.sizeFor(this.source.directory);
    if (needed <= this.plan.size) return;
    throw new FsError(
      "ENOSPC",
      `${this.options.from} does not fit in ${formatSize(this.plan.size)}: ` +
        `it needs up to ${formatSize(needed)}; use --size ${needed / MIB}M`,
    );
  }
}

function openToFormat(path: string, { onWarning }: MkfsOptions, offset = 0): Promise<Image> {
  return openGate(path, { access: "format", offset, transfers: "in order", onWait: onWarning });
}

async function format(path: string, options: MkfsOptions, source?: Source): Promise<void> {
  const builder = new Builder(options, source);
  const existed = fs.existsSync(path);
  const image = await openToFormat(path, options, parseOffset(options.offset));
  // Another mkfs may have made it meanwhile.
  const isNew = !existed && fs.fstatSync(image.fd).size === 0;
  try {
    await builder.build(image);
    if (!image.isBlockDevice) syncDirectoryOf(fs.realpathSync(path));
  } catch (error) {
    if (isNew) fs.unlinkSync(fs.realpathSync(path));
    throw error;
  } finally {
    await runAlone(image.close());
  }
  await builder.warnOfSnapshots();
}

/** Makes an empty volume, or one filled from a directory, an archive or another volume. */
export async function mkfs(given: HostPath, options: MkfsOptions = {}): Promise<void> {
  const path = pathText(given);
  await withSource(options, path, (source) => format(path, options, source));
}
