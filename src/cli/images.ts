/** Opening the images that a command names, whether they are mounted or not. */
import { closeSync, openSync, statSync } from "node:fs";
import { Volume } from "../core/volume.js";
import type { Device } from "../device/device.js";
import { parseOffset } from "../format/sizes.js";
import { mountOfImage } from "../fuse/mount-point.js";
import { RemoteSnapshot } from "../fuse/remote-snapshot.js";
import { FileDevice } from "../host/file-device.js";
import { systemEnvironment } from "../os/environment.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { syncOwnMount } from "../os/mount.js";
import { runAlone, type Scheduler } from "../threads/thread.js";
import { complain } from "./output.js";

export interface ImageFlags {
  offset?: string;
}

export interface Opening extends ImageFlags {
  readOnly: boolean;
  /** For a second volume that one thread will use beside the first. */
  scheduler?: Scheduler;
}

/** A command passes over its files once, so more slots would only be more memory to touch. */
const CACHE_BYTES = 8 * 1024 * 1024;

export async function withDevice<T>(
  image: string,
  { readOnly, offset }: Opening,
  use: (device: FileDevice) => Promise<T>,
): Promise<T> {
  const device = await FileDevice.open(image, { readOnly, offset: parseOffset(offset) });
  return use(device).finally(() => runAlone(device.close()));
}

/** The volume as a mount has it now, with what the kernel still held for it. */
export async function snapshotOf(directory: string, name: string): Promise<Device> {
  try {
    const fd = openSync(directory, "r");
    await syncOwnMount(fd).finally(() => closeSync(fd));
  } catch {
    // Whoever may not list the root may still ask.
  }
  return new RemoteSnapshot(directory, name);
}

async function deviceFor(image: string, { readOnly, offset: given }: Opening): Promise<Device> {
  const offset = parseOffset(given);
  try {
    return await FileDevice.open(image, { readOnly, offset });
  } catch (error) {
    const mount = readOnly && errnoOf(error) === "EBUSY" ? mountOfImage(image, offset) : undefined;
    if (!mount) throw error;
    return snapshotOf(mount.directory, image).catch(() => Promise.reject(error));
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

/** For a file that a command is about to write beside an image. */
export function refuseToOverwrite(image: string, file: string, flag: string): void {
  const [one, other] = [image, file].map((path) => statSync(path, { throwIfNoEntry: false }));
  if (one && one.ino === other?.ino && one.dev === other.dev) {
    throw new FsError("EINVAL", `${file} is the image itself; name another file for ${flag}`);
  }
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
