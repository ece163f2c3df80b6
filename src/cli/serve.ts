/** The life of a mount's process: open, mount, serve until unmounted or signalled, flush. */
import { existsSync, realpathSync } from "node:fs";
import { systemEnvironment } from "../core/environment.js";
import { parseSize } from "../core/sizes.js";
import { Volume } from "../core/volume.js";
import { FileDevice } from "../device/file-device.js";
import { checkCanMount, detachOwn } from "../fuse/attach.js";
import { mountDirect } from "../fuse/direct-driver.js";
import type { Connection, Driver } from "../fuse/driver.js";
import { checkMountPoint } from "../fuse/mount-point.js";
import { parseMountOptions, type Settings } from "../fuse/options.js";
import { FsError } from "../os/errors.js";
import { mountOn } from "../os/mount-table.js";
import { type MountLog, openLog } from "./logging.js";

export interface MountOrder {
  image: string;
  directory: string;
  flags: Settings & { options?: string[]; foreground?: boolean };
}

async function driverNamed(name: string): Promise<Driver> {
  if (name === "direct") return mountDirect;
  if (name === "fuse-native") return (await import("../fuse/native-driver.js")).mountNative;
  throw new FsError("EINVAL", `there is no driver "${name}"; choose direct or fuse-native`);
}

/**
 * A mount is at its slowest until V8 has compiled it, and V8 spends most of that time on inlining.
 * The flags are set late, because they would void Node's cache of its own compiled modules.
 */
async function compileSooner(): Promise<void> {
  const { setFlagsFromString } = await import("node:v8");
  setFlagsFromString("--max-inlined-bytecode-size=60");
  setFlagsFromString("--max-inlined-bytecode-size-cumulative=100");
}

/** Resolves at the first signal to stop. Later ones are ignored, so that the flush can finish. */
function stopSignal(): Promise<void> {
  return new Promise((stop) => {
    for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => stop());
  });
}

async function unmountOurselves(
  connection: Connection,
  source: string,
  directory: string,
  log: MountLog,
) {
  // After a lazy unmount, another filesystem may stand there by now.
  if (mountOn(directory)?.source === source) {
    await detachOwn(directory).catch((error: Error) => log.error({ directory }, error.message));
  }
  connection.close();
}

/** Resolves when the image is flushed and unlocked. */
export async function serve(
  { image, directory: mountPoint, flags }: MountOrder,
  onReady = () => {},
) {
  const { options, settings } = parseMountOptions(flags.options ?? []);
  const { driver = "direct", cacheSize, logLevel, logFile } = { ...settings, ...flags };
  const cacheBytes = cacheSize === undefined ? undefined : parseSize(cacheSize);
  const directory = checkMountPoint(mountPoint);
  checkCanMount(options);
  const log = openLog(logLevel, logFile, !flags.foreground);
  const report = (error: unknown) =>
    log.error(error instanceof FsError ? {} : { err: error }, (error as Error).message);

  const source = existsSync(image) ? realpathSync(image) : image;
  const mount = (await driverNamed(driver))({ source, directory, options, log });
  const device = await FileDevice.open(image, { readOnly: options.readOnly });
  device.mark("serving");
  const stopped = stopSignal();
  const volume = await Volume.open(device, {
    readOnly: options.readOnly,
    accessTimes: options.accessTimes,
    cacheSize: cacheBytes,
    environment: systemEnvironment({ report }),
  });
  try {
    const connection = await mount(volume);
    // Our working directory would keep its own filesystem busy.
    process.chdir("/");
    onReady();
    log.info({ image: source, directory, driver }, "mounted");
    await compileSooner();
    void stopped.then(() => unmountOurselves(connection, source, directory, log));
    await connection.ended;
  } finally {
    device.mark("closing");
    await volume.close();
  }
  log.info({ directory }, "unmounted");
}
