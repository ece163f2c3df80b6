/** mkfs: formats an image file or a block device, and takes care not to destroy what is there. */
import { createHash } from "node:crypto";
import fs from "node:fs";
import { checkPlan, formatVolume, type VolumePlan } from "../../format/empty-volume.js";
import { logSizeFor } from "../../format/layout.js";
import { profileNamed } from "../../format/profiles.js";
import { formatSize, parseOffset, parseSize } from "../../format/sizes.js";
import { FileDevice } from "../../host/file-device.js";
import { partitionSize } from "../../host/room.js";
import {
  currentOwner,
  type Environment,
  type Owner,
  systemEnvironment,
} from "../../os/environment.js";
import { errnoOf, FsError } from "../../os/errors.js";
import type { Time } from "../../os/metadata.js";
import { runAlone } from "../../threads/thread.js";
import { statOnHost } from "../copy/host-tree.js";
import { Pace } from "../copy/pace.js";
import { MIB, sizeNeededFor } from "./estimate.js";
import { populate, type Source } from "./populate.js";
import { refuseIfAttached, refuseIfHoldsData, wipeSignatures } from "./target.js";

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

function parseOwner(text: string | undefined): Owner | undefined {
  if (text === undefined) return undefined;
  const [uid, gid] = (/^\s*(\d+)\s*[:.]\s*(\d+)\s*$/.exec(text) ?? []).slice(1).map(Number);
  if (uid !== undefined && gid !== undefined && Math.max(uid, gid) < 2 ** 32 - 1)
    return { uid, gid };
  throw new FsError("EINVAL", `"${text}" is not an owner; write it in numbers, like 1000:1000`);
}

function parseUuid(text: string): Buffer {
  const digits = text.trim().replace(/^urn:uuid:|^\{|\}$|-/gi, "");
  if (/^[0-9a-f]{32}$/i.test(digits)) return Buffer.from(digits, "hex");
  throw new FsError(
    "EINVAL",
    `"${text}" is not a UUID; write it like 123e4567-e89b-42d3-a456-426614174000`,
  );
}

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
  if (stats?.isDirectory()) return { directory: fs.realpathSync(from, "buffer") };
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
  private readonly pace: Pace;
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
    this.pace = new Pace(options.signal, options.onProgress);
    if (this.isAuto && !this.source)
      throw new FsError("EINVAL", "a size of auto fits a tree; name one with --from");
  }

  async build(target: FileDevice): Promise<void> {
    const { plan, source } = this;
    const isInPlace = target.offset > 0 || target.hasFixedSize();
    const partition = await runAlone(partitionSize(target));
    this.images.add(statOnHost(Buffer.from(target.name), true)!.identity);
    if (this.isAuto && source && "directory" in source)
      plan.size = await this.sizeFor(source.directory);
    else if (this.isAuto && !isInPlace) this.planToGrow();
    if (Number.isNaN(plan.size)) plan.size = partition ?? (target.size || plan.profile.defaultSize);
    const reach = target.offset > 0 ? plan.size : target.size;
    if (!this.options.force) await runAlone(refuseIfHoldsData(target, reach));
    checkPlan(plan);
    if (isInPlace) await this.inPlace(target, partition, reach);
    else await (source ? this.inDraft(target) : this.inFile(target));
  }

  private planToGrow(): void {
    const { from = "-" } = this.options;
    const { blockSize } = this.plan.profile;
    const likely = Math.max(LIKELY_ARCHIVE_BYTES, from === "-" ? 0 : fs.statSync(from).size);
    this.plan.logBlocks = logSizeFor(blockSize, likely / blockSize);
    this.plan.size = (Math.ceil((this.plan.logBlocks * blockSize) / MIB) + 1) * MIB;
  }

  /** What was there cannot be put back, so a tree must be sure to fit beforehand. */
  private async inPlace(
    device: FileDevice,
    partition: number | undefined,
    reach: number,
  ): Promise<void> {
    const limit = partition ?? (device.hasFixedSize() ? device.size : Number.POSITIVE_INFINITY);
    if (this.plan.size > limit) {
      const what = partition === undefined ? device.name : `the partition in ${device.name}`;
      throw new FsError(
        "ENOSPC",
        `${what} has only ${formatSize(limit)}; leave out --size to use it all`,
      );
    }
    if (!this.isAuto) await this.checkFits();
    if (this.plan.size > device.size) device.resize(this.plan.size);
    await runAlone(wipeSignatures(device, reach));
    await this.fill(device);
  }

  private async inFile(file: FileDevice): Promise<void> {
    // Growing first shows that the host allows the size, while the old contents are still there.
    file.resize(Math.max(file.size, this.plan.size));
    file.resize(0);
    file.resize(this.plan.size);
    await this.fill(file);
  }

  /** A copy can fail halfway, so the image is built under another name, and renamed when whole. */
  private async inDraft(file: FileDevice): Promise<void> {
    const path = fs.realpathSync(file.name);
    const draft = await FileDevice.open(`${path}.${process.pid}.part`, {
      create: true,
      transfers: "in order",
    });
    try {
      this.images.add(statOnHost(Buffer.from(draft.name))!.identity);
      fs.fchmodSync(draft.fd, fs.fstatSync(file.fd).mode);
      draft.resize(this.plan.size);
      await this.fill(draft);
      fs.renameSync(draft.name, path);
    } finally {
      fs.rmSync(draft.name, { force: true });
      await runAlone(draft.close());
    }
  }

  private async fill(device: FileDevice): Promise<void> {
    const { environment, epoch, images, plan, source, owner, pace } = this;
    await runAlone(formatVolume(device, plan, environment));
    if (!source) return;
    const { onWarning = (message: string) => process.emitWarning(message) } = this.options;
    const [rootOwner, grows] = [plan.rootOwner ?? currentOwner(), plan.logBlocks !== undefined];
    try {
      await populate(device, source, {
        environment,
        epoch,
        images,
        pace,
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
    return runAlone(sizeNeededFor(directory, this.plan.profile.blockSize, this.images, this.pace));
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

/** Makes an empty volume, or one filled from a directory or an archive. */
export async function mkfs(path: string, options: MkfsOptions = {}): Promise<void> {
  const builder = new Builder(options);
  const offset = parseOffset(options.offset);
  const existed = fs.existsSync(path);
  if (existed) refuseIfAttached(path, offset);
  else if (path.startsWith("/dev/") && !path.includes("/", "/dev/".length)) {
    throw new FsError("ENOENT", `there is no device ${path}; \`lsblk\` lists the devices`);
  }
  const device = await FileDevice.open(path, { create: true, offset, transfers: "in order" });
  try {
    await builder.build(device);
  } catch (error) {
    if (!existed) fs.rmSync(fs.realpathSync(path));
    throw error;
  } finally {
    await runAlone(device.close());
  }
}
