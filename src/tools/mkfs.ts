/** mkfs: formats an image file or a block device, and takes care not to destroy what is there. */
import { createHash } from "node:crypto";
import fs from "node:fs";
import { type Environment, systemEnvironment } from "../core/environment.js";
import { checkPlan, formatVolume, type VolumePlan } from "../core/format-volume.js";
import { formatSize, parseSize } from "../core/sizes.js";
import { isZero } from "../device/device.js";
import { FileDevice } from "../device/file-device.js";
import { profileNamed } from "../format/profiles.js";
import { MAGIC } from "../format/superblock.js";
import { dataRanges } from "../os/descriptors.js";
import { errnoOf, FsError } from "../os/errors.js";
import type { Time } from "../os/metadata.js";
import { loopDeviceOf, mountOf } from "../os/mount-table.js";
import { sizeNeededFor } from "./copy/estimate.js";
import { HostTree } from "./copy/host-tree.js";
import { chunksIn } from "./copy/tree.js";
import { populate } from "./populate.js";

export interface MkfsOptions {
  /** Bytes, or a size such as "10G". If left out, the target's own size, or else the profile's. */
  size?: number | string;
  profile?: "standard" | "pintos";
  label?: string;
  uuid?: string;
  /** A directory of the host's to fill the volume from. */
  from?: string;
  /** Formats a target that holds data. */
  force?: boolean;
  /** @internal */
  onProgress?(files: number, bytes: number): void;
}

/** Reading all of a disk would take hours, and filesystems and partition tables mark its ends. */
const DEVICE_END_BYTES = 16 * 1024 * 1024;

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

function refuseIfAttached(path: string): void {
  const real = fs.realpathSync(path);
  const mount = mountOf(real);
  if (mount)
    throw new FsError(
      "EBUSY",
      `${path} is in use, mounted on ${mount.directory}; unmount it first`,
    );
  const loop = loopDeviceOf(real);
  if (loop)
    throw new FsError(
      "EBUSY",
      `${path} is in use by ${loop}; detach it first with \`losetup -d ${loop}\``,
    );
}

async function refuseIfHoldsData({ name, fd, size, isBlockDevice }: FileDevice): Promise<void> {
  const ends: [number, number][] = [
    [0, Math.min(size, DEVICE_END_BYTES)],
    [Math.max(0, size - DEVICE_END_BYTES), size],
  ];
  const read = (into: Buffer, position: number) => fs.readSync(fd, into, 0, into.length, position);
  for await (const { position, bytes } of chunksIn(
    isBlockDevice ? ends : dataRanges(fd, size),
    read,
  )) {
    if (isZero(bytes)) continue;
    const what = position === 0 && bytes.indexOf(MAGIC) === 0 ? "a pintosfs filesystem" : "data";
    throw new FsError("EEXIST", `${name} already holds ${what}; add --force to erase it`);
  }
}

function sourceDirectory(from: string): Buffer {
  if (fs.statSync(from, { throwIfNoEntry: false })?.isDirectory())
    return fs.realpathSync(from, "buffer");
  throw new FsError("ENOTDIR", `${from} is not a directory; give --from one that exists`);
}

class Builder {
  private readonly epoch = sourceDateEpoch();
  private readonly environment: Environment;
  private readonly from: Buffer | undefined;
  private readonly images = new Set<string>();

  constructor(
    private readonly plan: VolumePlan,
    private readonly options: MkfsOptions,
  ) {
    checkPlan(plan);
    this.environment = environmentFor(plan.uuid, this.epoch);
    this.from = options.from === undefined ? undefined : sourceDirectory(options.from);
  }

  /** What a device held cannot be put back, so a tree must be sure to fit beforehand. */
  async onDevice(device: FileDevice): Promise<void> {
    if (this.plan.size > device.size) {
      throw new FsError(
        "ENOSPC",
        `${device.name} has only ${formatSize(device.size)}; leave out --size to use it all`,
      );
    }
    if (this.from) await this.checkFits(this.from);
    await this.fill(device);
  }

  async inFile(file: FileDevice): Promise<void> {
    if (this.from) return this.inDraft(file);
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
      inOrder: true,
    });
    try {
      for (const { name } of [file, draft])
        this.images.add((await new HostTree().stat(Buffer.from(name), true))!.identity);
      fs.fchmodSync(draft.fd, fs.fstatSync(file.fd).mode);
      draft.resize(this.plan.size);
      await this.fill(draft);
      fs.renameSync(draft.name, path);
    } finally {
      await draft.close();
      fs.rmSync(draft.name, { force: true });
    }
  }

  private async fill(device: FileDevice): Promise<void> {
    const { environment, epoch, images } = this;
    await formatVolume(device, this.plan, environment);
    if (!this.from) return;
    try {
      await populate(device, this.from, {
        environment,
        epoch,
        images,
        onProgress: this.options.onProgress,
      });
    } catch (error) {
      if (errnoOf(error) === "ENOSPC") await this.checkFits(this.from);
      throw error;
    }
  }

  private async checkFits(from: Buffer): Promise<void> {
    const needed = await sizeNeededFor(from, this.plan.profile.blockSize, this.images);
    if (needed <= this.plan.size) return;
    throw new FsError(
      "ENOSPC",
      `${this.options.from} does not fit in ${formatSize(this.plan.size)}: ` +
        `it needs up to ${formatSize(needed)}; use --size ${needed / 2 ** 20}M`,
    );
  }
}

/** Makes an empty volume, or one filled from a directory. */
export async function mkfs(path: string, options: MkfsOptions = {}): Promise<void> {
  const profile = profileNamed(options.profile ?? "standard");
  const size = options.size === undefined ? undefined : parseSize(options.size);
  const uuid = options.uuid === undefined ? undefined : parseUuid(options.uuid);
  const existed = fs.existsSync(path);
  if (existed) refuseIfAttached(path);
  else if (path.startsWith("/dev/") && !path.includes("/", "/dev/".length)) {
    throw new FsError("ENOENT", `there is no device ${path}; \`lsblk\` lists the devices`);
  }
  const device = await FileDevice.open(path, { create: true, inOrder: true });
  try {
    if (!options.force) await refuseIfHoldsData(device);
    const builder = new Builder(
      { profile, size: size ?? (device.size || profile.defaultSize), uuid, label: options.label },
      options,
    );
    await (device.hasFixedSize() ? builder.onDevice(device) : builder.inFile(device));
  } catch (error) {
    if (!existed) fs.rmSync(fs.realpathSync(path));
    throw error;
  } finally {
    await device.close();
  }
}
