/** Opening a volume for the library: in an image, or in memory. */

import { Session } from "../api/session.js";
import { Volume } from "../core/volume.js";
import { MemoryDevice } from "../device/memory-device.js";
import { parseOffset, parseSize } from "../encoding/sizes.js";
import { profileNamed } from "../format/profiles.js";
import { systemEnvironment } from "../host/environment.js";
import { type HostPath, pathText } from "../host/fs.js";
import { openGate } from "../host/image/gate.js";
import { runAlone, Scheduler } from "../threads/thread.js";
import { formatVolume } from "../tools/mkfs.js";
import { fileSystemOver } from "./file-system.js";
import type { FileSystem } from "./types.js";

export interface OpenOptions {
  /** Writes nothing, and shares the image with other readers. */
  readOnly?: boolean;
  /** Bytes, or a size such as "256M". The profile's if left out. */
  cacheSize?: number | string;
  /** Where in the image the volume starts: bytes, or a size such as "1M". */
  offset?: number | string;
}

export interface MemoryOptions {
  /** Bytes, or a size such as "64M". Only what is written takes memory. */
  size?: number | string;
  profile?: "standard" | "pintos";
}

/** Opens an image file or block device, and holds its lock until `close`. */
export async function openImage(path: HostPath, options: OpenOptions = {}): Promise<FileSystem> {
  const { readOnly } = options;
  const cacheSize = options.cacheSize === undefined ? undefined : parseSize(options.cacheSize);
  const offset = parseOffset(options.offset);
  const device = await openGate(pathText(path), { access: readOnly ? "read" : "write", offset });
  // A script that ends without closing should lose nothing, and keep nobody waiting.
  const commitAtExit = (): void => {
    session.commitNow();
    new Scheduler().runNow({ name: "exit" }, device.lease.release());
  };
  const session = new Session(
    await Volume.open(device, { environment: systemEnvironment(), readOnly, cacheSize }),
    () => {
      process.off("exit", commitAtExit);
      process.setMaxListeners(Math.max(0, process.getMaxListeners() - 1));
    },
  );
  process.setMaxListeners(process.getMaxListeners() && process.getMaxListeners() + 1);
  process.on("exit", commitAtExit);
  return fileSystemOver(session);
}

/** Makes an empty volume that lives in memory, and is gone with `close`. */
export async function openMemory(options: MemoryOptions = {}): Promise<FileSystem> {
  const profile = profileNamed(options.profile ?? "standard");
  const size = parseSize(options.size ?? profile.defaultSize);
  const device = new MemoryDevice(size);
  await runAlone(formatVolume(device, { profile, size }, systemEnvironment()));
  return fileSystemOver(
    new Session(await Volume.open(device, { environment: systemEnvironment(), isInMemory: true })),
  );
}
