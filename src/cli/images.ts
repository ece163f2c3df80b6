/** Opening the images that a command names, whether they are mounted or not. */

import { Volume } from "../core/volume.js";
import { RemoteReader } from "../daemon/control/remote-reader.js";
import { mountOfImage } from "../daemon/mount-point.js";
import type { Device } from "../device/device.js";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import { parseOffset } from "../encoding/sizes.js";
import { SNAPSHOTS_NAMES } from "../format/snapshots.js";
import { systemEnvironment } from "../host/environment.js";
import { fs } from "../host/fs.js";
import { openGate } from "../host/image/gate.js";
import type { Image } from "../host/image/image.js";
import { syncOwnMount } from "../host/linux/mount.js";
import { runAlone, type Scheduler } from "../threads/thread.js";
import { describeVolume } from "../tools/inspect/describe.js";
import { complain, warn } from "./output.js";

export interface ImageFlags {
  offset?: string;
}

export interface Opening extends ImageFlags {
  readOnly: boolean;
  /** Makes others wait for their turn, rather than be refused. */
  isBrief?: boolean;
  /** For a second volume that one thread will use beside the first. */
  scheduler?: Scheduler;
}

/** A command passes over its files once, so more slots would only be more memory to touch. */
const CACHE_BYTES = 8 * 1024 * 1024;

function open(image: string, { readOnly, offset, isBrief }: Opening): Promise<Image> {
  const access = readOnly ? "read" : "write";
  return openGate(image, { access, offset: parseOffset(offset), isBrief, onWait: warn });
}

export async function withDevice<T>(
  image: string,
  opening: Opening,
  use: (device: Image) => Promise<T>,
): Promise<T> {
  const device = await open(image, opening);
  return use(device).finally(() => runAlone(device.close()));
}

/** Makes the kernel send a mount the pages that it still holds for it. */
export async function syncMount(directory: string): Promise<void> {
  try {
    const fd = fs.openSync(directory, "r");
    await syncOwnMount(fd).finally(() => fs.closeSync(fd));
  } catch {
    // Whoever may not list the root may still ask.
  }
}

/** The volume as a mount has it now, with what the kernel still held for it. */
export async function readerOf(directory: string, name: string): Promise<Device> {
  await syncMount(directory);
  return new RemoteReader(directory, name);
}

async function deviceFor(image: string, opening: Opening): Promise<Device> {
  try {
    return await open(image, opening);
  } catch (error) {
    const mayAsk = opening.readOnly && errnoOf(error) === "EBUSY";
    const mount = mayAsk ? mountOfImage(image, parseOffset(opening.offset)) : undefined;
    if (!mount) throw error;
    return readerOf(mount.directory, image).catch((refusal) => {
      if (!["EPERM", "EACCES"].includes(errnoOf(refusal)!)) throw error;
      const rule = "only the owner of that mount, or root, may read the image meanwhile";
      throw new FsError("EBUSY", `${image} is mounted on ${mount.directory}; ${rule}`);
    });
  }
}

export async function withVolume<T>(
  image: string | Device,
  opening: Opening,
  use: (volume: Volume) => Promise<T>,
): Promise<T> {
  const { readOnly, scheduler } = opening;
  const volume = await Volume.open(
    typeof image === "string" ? await deviceFor(image, opening) : image,
    {
      readOnly,
      scheduler,
      cacheSize: CACHE_BYTES,
      environment: systemEnvironment({ report: complain }),
      accessTimes: false,
    },
  );
  return use(volume).finally(() => volume.run(volume.close()));
}

function remedyFor(code: string, name: string): string {
  if (code === "EIO") return "; run `pintosfs fsck`";
  if (code !== "EROFS" || !name.split(/[:/]/).some((part) => SNAPSHOTS_NAMES.includes(part)))
    return "";
  return "; snapshots never change, so copy from one with cp, or use `pintosfs snapshot delete`";
}

/** Reports a failure as "cannot VERB NAME: why", and lets the command go on. */
export function failing(verb: string, name: string): (error: unknown) => undefined {
  return (error) => {
    const code = errnoOf(error);
    if (!code) throw error;
    const remedy = remedyFor(code, name);
    complain(new FsError(code, `cannot ${verb} ${name}: ${reasonOf(error)}${remedy}`));
  };
}

/** The blocks are those that only snapshots hold, with the room that is set aside for them. */
export function snapshotUsage({ disk, snapshots }: Volume) {
  const { layout, summary, freeMap } = disk;
  const count = snapshots.all.length;
  const withoutThem = layout.dataBlocks - layout.repairBlocks - summary.usedBlocks;
  return {
    snapshots: count,
    snapshotBlocks: count && Math.max(0, withoutThem - freeMap.available),
  };
}

/** The state in a mounted image's superblock says only that it is not clean. */
export function describeImage(volume: Volume, image: string, offset?: string) {
  const { disk } = volume;
  const mount = disk.transactions.readOnly && mountOfImage(image, parseOffset(offset));
  const usage = snapshotUsage(volume);
  return {
    ...describeVolume(disk),
    ...usage,
    freeBlocks: disk.layout.dataBlocks - disk.summary.usedBlocks - usage.snapshotBlocks,
    ...(mount && !mount.readOnly && { state: `mounted on ${mount.directory}` }),
  };
}
