/** Opening a volume for the library: in an image, or in memory. */
import { systemEnvironment } from "../core/environment.js";
import { formatVolume } from "../core/format-volume.js";
import { parseSize } from "../core/sizes.js";
import { Volume } from "../core/volume.js";
import { FileDevice } from "../device/file-device.js";
import { MemoryDevice } from "../device/memory-device.js";
import { profileNamed } from "../format/profiles.js";
import { fileSystemOver } from "./file-system.js";
import { Session } from "./session.js";
import type { FileSystem } from "./types.js";

export interface OpenOptions {
  /** Writes nothing, and shares the image with other readers. */
  readOnly?: boolean;
  /** Bytes, or a size such as "256M". The profile's if left out. */
  cacheSize?: number | string;
}

export interface MemoryOptions {
  /** Bytes, or a size such as "64M". Only what is written takes memory. */
  size?: number | string;
  profile?: "standard" | "pintos";
}

/** Opens an image file or block device, and holds its lock until `close`. */
export async function openImage(path: string, options: OpenOptions = {}): Promise<FileSystem> {
  const { readOnly } = options;
  const cacheSize = options.cacheSize === undefined ? undefined : parseSize(options.cacheSize);
  const session = new Session(
    await Volume.open(await FileDevice.open(path, { readOnly }), { readOnly, cacheSize }),
  );
  // A script that ends without closing should lose nothing.
  const commitAtExit = (): void => {
    const { store } = session.volume;
    if (store.writable && store.hasChanges) store.inBackground(() => store.sync());
  };
  process.setMaxListeners(process.getMaxListeners() && process.getMaxListeners() + 1);
  process.on("beforeExit", commitAtExit);
  session.onClose = () => {
    process.off("beforeExit", commitAtExit);
    process.setMaxListeners(Math.max(0, process.getMaxListeners() - 1));
  };
  return fileSystemOver(session);
}

/** Makes an empty volume that lives in memory, and is gone with `close`. */
export async function openMemory(options: MemoryOptions = {}): Promise<FileSystem> {
  const profile = profileNamed(options.profile ?? "standard");
  const size = parseSize(options.size ?? profile.defaultSize);
  const device = new MemoryDevice(size);
  await formatVolume(device, { profile, size }, systemEnvironment());
  return fileSystemOver(new Session(await Volume.open(device, { commitIntervalMs: 0 })));
}
