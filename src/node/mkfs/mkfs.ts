/** mkfs: formats an image file or a block device, and takes care not to destroy what is there. */

import { createHash, randomUUID } from "node:crypto";
import { errnoOf, FsError } from "../../device/errors.js";
import { formatSize, parseOffset, parseSize } from "../../encoding/sizes.js";
import type { Time } from "../../encoding/time.js";
import { identify } from "../../foreign/identify.js";
import type { Environment, Owner } from "../../format/environment.js";
import { LOG_START, logSizeFor, MIN_BLOCKS } from "../../format/layout.js";
import { profileNamed } from "../../format/profiles.js";
import { syncDirectoryOf } from "../../host/durable.js";
import { currentOwner, systemEnvironment } from "../../host/environment.js";
import { fs, type HostPath, pathText, removeIfThere } from "../../host/fs.js";
import { openGate } from "../../host/image/gate.js";
import type { Image } from "../../host/image/image.js";
import { isSameStore } from "../../host/image/store.js";
import { bytesOf } from "../../host/path-text.js";
import { runAlone, type Thread } from "../../threads/thread.js";
import { checkPlan, formatVolume, type VolumePlan } from "../../tools/mkfs.js";
import { parseOwner, parseUuid } from "../../tools/mkfs-options.js";
import { statOnHost } from "../copy/host-tree.js";
import { Progress } from "../copy/progress.js";
import { MIB, sizeNeededFor } from "./estimate.js";
import { populate, type Source } from "./populate.js";
import { refuseIfHoldsData, wipeSignatures } from "./target.js";

export interface MkfsOptions {
  /**
   * Bytes, a size such as "10G", or "auto" to fit `from`. If left out, the size of the target or of
   * its partition, or else the profile's.
   */
  size?: number | string;
  profile?: "standard" | "pintos";
  label?: string;
  uuid?: string;
  /** A directory or a tar archive to fill the volume from. "-" is an archive on standard input. */
  from?: string;
  /** "UID:GID" for everything that `from` brings. */
  owner?: string;
  /** "UID:GID" for the root directory. If left out, `owner`, or else whoever formats. */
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

function sourceOf(from: string): Source {
  const stats = from === "-" ? undefined : fs.statSync(from, { throwIfNoEntry: false });
  if (stats?.isDirectory()) return { directory: bytesOf(fs.realpathSync(from)) };
  if (stats || from === "-") return { archive: from };
  throw new FsError(
    "ENOTDIR",
    `${from} is not a directory or an archive; give --from one that exists`,
  );
}

class Builder {
  private readonly epoch = sourceDateEpoch();
  private readonly environment: Environment;
  private readonly source: Source | undefined;
  private readonly images = new Set<string>();
  private readonly plan: VolumePlan;
  private readonly owner: Owner | undefined;
  private readonly progress: Progress;
  private readonly isAuto: boolean;

  constructor(private readonly options: MkfsOptions) {
    const { size, label, from } = options;
    const uuid = options.uuid === undefined ? undefined : parseUuid(options.uuid);
    this.isAuto = `${size}`.trim().toLowerCase() === "auto";
    this.owner = parseOwner(options.owner);
    this.plan = {
      profile: profileNamed(options.profile ?? "standard"),
      size: size === undefined || this.isAuto ? Number.NaN : parseSize(size),
      uuid,
      label,
      rootOwner: parseOwner(options.rootOwner) ?? this.owner,
    };
    this.environment = environmentFor(uuid, this.epoch);
    this.source = from === undefined ? undefined : sourceOf(from);
    this.progress = new Progress(options.signal, options.onProgress);
    if (this.isAuto && !this.source)
      throw new FsError("EINVAL", "a size of auto fits a tree; name one with --from");
  }

  async build(target: Image): Promise<void> {
    const { plan, source, options } = this;
    this.keepOut(target);
    if (source && "archive" in source && isSameStore(source.archive, target.name))
      throw new FsError("EINVAL", `${source.archive} is the image itself; name another image`);
    const hasOffset = options.offset !== undefined && target.size > 0;
    const isInPlace = target.offset > 0 || hasOffset || target.hasFixedSize();
    if (this.isAuto && source && "directory" in source)
      plan.size = await this.sizeFor(source.directory);
    else if (this.isAuto && !isInPlace) this.planToGrow();
    const wanted = Number.isNaN(plan.size) ? undefined : plan.size;
    const isPart = hasOffset || (isInPlace && (await runAlone(this.isPartOf(target, wanted))));
    const capacity = isPart ? await runAlone(target.capacityToFormat(wanted)) : { size: Infinity };
    if (wanted === undefined) {
      const least = MIN_BLOCKS * plan.profile.blockSize;
      if (capacity.size < least) target.checkFits(least, capacity, "choose another place");
      plan.size = Math.min(capacity.size, target.size || plan.profile.defaultSize);
    }
    const reach = isPart ? plan.size : target.size;
    target.checkFits(plan.size, capacity, "leave out --size to use it all");
    if (!options.force) await runAlone(refuseIfHoldsData(target, reach));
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
    const { onWarning = (message: string) => process.emitWarning(message) } = this.options;
    const [rootOwner, grows] = [plan.rootOwner ?? currentOwner(), plan.logBlocks !== undefined];
    try {
      await populate(device, source, {
        environment,
        epoch,
        images,
        progress,
        onWarning,
        owner,
        rootOwner,
        grows,
      });
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
      await this.checkFits();
      if ("directory" in source || grows) throw error;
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

/** Makes an empty volume, or one filled from a directory or an archive. */
export async function mkfs(given: HostPath, options: MkfsOptions = {}): Promise<void> {
  const path = pathText(given);
  const builder = new Builder(options);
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
}
