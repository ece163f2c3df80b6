/** Opening the images that a command names, whether they are mounted or not. */

import { Volume } from "../core/volume.js";
import { RemoteReader } from "../daemon/control/remote-reader.js";
import { mountOfImage } from "../daemon/mount-point.js";
import type { Device } from "../device/device.js";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import { parseOffset } from "../encoding/sizes.js";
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

/** The volume as a mount has it now, with what the kernel still held for it. */
export async function readerOf(directory: string, name: string): Promise<Device> {
  try {
    const fd = fs.openSync(directory, "r");
    await syncOwnMount(fd).finally(() => fs.closeSync(fd));
  } catch {
    // Whoever may not list the root may still ask.
  }
  return new RemoteReader(directory, name);
}

async function deviceFor(image: string, opening: Opening): Promise<Device> {
  try {
    return await open(image, opening);
  } catch (error) {
    const mayAsk = opening.readOnly && errnoOf(error) === "EBUSY";
    const mount = mayAsk ? mountOfImage(image, parseOffset(opening.offset)) : undefined;
    if (!mount) throw error;
    return readerOf(mount.directory, image).catch(() => Promise.reject(error));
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

/** Reports a failure as "cannot VERB NAME: why", and lets the command go on. */
export function failing(verb: string, name: string): (error: unknown) => undefined {
  return (error) => {
    const code = errnoOf(error);
    if (!code) throw error;
    const remedy = code === "EIO" ? "; run `pintosfs fsck`" : "";
    complain(new FsError(code, `cannot ${verb} ${name}: ${reasonOf(error)}${remedy}`));
  };
}

/** The state in a mounted image's superblock says only that it is not clean. */
export function describeImage({ disk }: Volume, image: string, offset?: string) {
  const mount = disk.transactions.readOnly && mountOfImage(image, parseOffset(offset));
  return {
    ...describeVolume(disk),
    ...(mount && !mount.readOnly && { state: `mounted on ${mount.directory}` }),
  };
}
