/** `pintosfs/browser`. Whatever is exported here is a promise, so it is little. */
import { Session } from "../api/session.js";
import { Volume, type VolumeOptions } from "../core/volume.js";
import { type Device, DeviceFilter } from "../device/device.js";
import { FsError } from "../device/errors.js";
import { parseSize } from "../encoding/sizes.js";
import { profileNamed } from "../format/profiles.js";
import { findSuperblock } from "../format/superblock.js";
import { runAlone, type Thread } from "../threads/thread.js";
import { checkPlan, formatVolume } from "../tools/mkfs.js";
import { parseOwner, parseUuid } from "../tools/mkfs-options.js";
import { BROWSER_ENVIRONMENT as environment } from "./environment.js";
import { fileSystemOver } from "./file-system.js";
import { holdsData, type ImageSource, MemoryImage } from "./memory-image.js";
import { OpfsDevice } from "./opfs-device.js";
import type { FileSystem } from "./types.js";

export type { Difference, Snapshot } from "../api/snapshots.js";
export type { FileHandle, FileSystem } from "./types.js";

export interface MemoryOptions {
  /** Bytes, or a size such as "64M". */
  size?: number | string;
  profile?: "standard" | "pintos";
  /** The volume starts as a copy of this image, which has its own size and profile. */
  image?: ImageSource;
}

export interface MkfsOptions extends MemoryOptions {
  label?: string;
  uuid?: string;
  /** "UID:GID" for the root directory. */
  rootOwner?: string;
  /** Erases a file that holds data. */
  force?: boolean;
}

export interface OpenOptions {
  /** Writes nothing. */
  readOnly?: boolean;
  /** Bytes, or a size such as "16M". The profile's if left out. */
  cacheSize?: number | string;
}

/** To ignore one of these would leave the caller with another volume than was asked for. */
function refuseOptions(options: object, names: string[], reason: string): void {
  if (Object.prototype.toString.call(options) !== "[object Object]")
    throw new FsError("EINVAL", 'the options must be an object, like { size: "8M" } or { image }');
  const given = Object.entries(options).find(([name, value]) => value && names.includes(name));
  if (given) throw new FsError("EINVAL", `the option ${given[0]} ${reason}; leave it out`);
}

class GivenImage extends DeviceFilter {
  override get name(): string {
    return "the given image";
  }
}

/** A copy of the image that `options` gives, if they give one and it can be opened. */
async function importedImage(options: MkfsOptions): Promise<MemoryImage | undefined> {
  refuseOptions(options, ["from", "owner", "offset", "signal"], "is not known in a browser");
  // An input in which no file was chosen gives undefined, which must not erase a volume.
  if (options.image === undefined && !("image" in options && options.force)) return undefined;
  refuseOptions(
    options,
    ["size", "profile", "label", "uuid", "rootOwner"],
    "does not go with image",
  );
  const image = await MemoryImage.from(options.image!);
  const volume = await Volume.open(new GivenImage(image), {
    environment,
    readOnly: true,
    commitIntervalMs: 0,
  });
  await volume.run(volume.close());
  return image;
}

function planOf({ profile: name, size, label, uuid, rootOwner }: MkfsOptions, fileSize = 0) {
  const profile = profileNamed(name ?? "standard");
  const plan = {
    profile,
    size: parseSize(size ?? (fileSize || profile.defaultSize)),
    label,
    uuid: uuid === undefined ? undefined : parseUuid(uuid),
    rootOwner: parseOwner(rootOwner),
  };
  checkPlan(plan);
  return plan;
}

function* fill(file: OpfsDevice, options: MkfsOptions, image?: MemoryImage): Thread<void> {
  try {
    if (!options.force && (yield* holdsData(file))) {
      const what = (yield* findSuperblock(file)) ? "a pintosfs filesystem" : "data";
      throw new FsError("EEXIST", `${file.name} already holds ${what}; give force to erase it`);
    }
    if (image) {
      file.erase(image.size);
      return yield* image.writeTo(file);
    }
    const plan = planOf(options, file.size);
    file.erase(plan.size);
    yield* formatVolume(file, plan, environment);
  } finally {
    yield* file.close();
  }
}

async function openOn(device: Device, options: Partial<VolumeOptions>): Promise<FileSystem> {
  const volume = await Volume.open(device, { environment, ...options });
  return fileSystemOver(new Session(volume), device);
}

/** Makes a volume in a file of the origin's private filesystem. It must be called in a worker. */
export async function mkfs(path: string, options: MkfsOptions = {}): Promise<void> {
  const image = await importedImage(options);
  // Wrong options are refused before a file is made.
  planOf(options);
  await runAlone(fill(await OpfsDevice.open(path, "create"), options, image));
}

/** Opens the volume in such a file, and holds it until `close`. It must be called in a worker. */
export async function openImage(path: string, options: OpenOptions = {}): Promise<FileSystem> {
  refuseOptions(options, ["offset"], "is not known in a browser");
  const { readOnly } = options;
  const cacheSize = options.cacheSize === undefined ? undefined : parseSize(options.cacheSize);
  return openOn(await OpfsDevice.open(path, readOnly ? "read" : "write"), { readOnly, cacheSize });
}

/** Makes a volume that lives in memory, and is gone with `close`. */
export async function openMemory(options: MemoryOptions = {}): Promise<FileSystem> {
  let device = await importedImage(options);
  if (!device) {
    const plan = planOf(options);
    device = new MemoryImage(plan.size);
    await runAlone(formatVolume(device, plan, environment));
  }
  return openOn(device, { isInMemory: true });
}
