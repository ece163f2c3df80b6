/** The life of a mount's process: open, mount, serve until unmounted or signalled, flush. */

import { Volume } from "../core/volume.js";
import { FsError } from "../device/errors.js";
import { parseSize } from "../encoding/sizes.js";
import { mountDirect } from "../fuse/direct/driver.js";
import type { DaemonServices, Driver, MountRequest } from "../fuse/driver.js";
import { type MountArguments, parseMountOptions } from "../fuse/options.js";
import { fastCrc32 } from "../host/crc32.js";
import { systemEnvironment } from "../host/environment.js";
import { fs } from "../host/fs.js";
import { openGate } from "../host/image/gate.js";
import type { Image } from "../host/image/image.js";
import { OpenDelay } from "../host/image/open-delay.js";
import { refuseToOverwrite } from "../host/image/overwrite.js";
import { sourceName } from "../host/linux/mount-table.js";
import { holdProc } from "../host/linux/proc.js";
import { kernelRandom } from "../host/linux/process.js";
import { attach, checkCanMount, prepareToDetach } from "./attach.js";
import { ControlServer } from "./control/server.js";
import { openLog } from "./log.js";
import { checkMountPoint } from "./mount-point.js";
import { remount } from "./remount.js";
import { closeDebugger, ignoreStraySignals, onSignalTo } from "./signals.js";
import { keepMountSmall } from "./v8-flags.js";

async function driverNamed(name: string): Promise<Driver> {
  if (name === "direct") return mountDirect;
  if (name === "fuse-native") return (await import("../fuse/native/driver.js")).mountNative;
  throw new FsError("EINVAL", `there is no driver "${name}"; choose direct or fuse-native`);
}

export function servicesFor(request: MountRequest, volume: Volume, device: Image): DaemonServices {
  return {
    attach: () => attach(request, device),
    prepareToDetach: () => prepareToDetach(request.directory),
    answering(kernel) {
      const control = new ControlServer(volume, device, request.image, request.options, kernel);
      return (question, uid, pid) => control.answer(question, uid, pid);
    },
  };
}

/** What a process in the background does along the way. */
export interface Stages {
  /** Hears why opening the image takes seconds. */
  onWait?(message: string): void;
  /** All that the arguments name has been opened, and nothing is mounted yet. */
  onOpen?(): void;
  onReady?(): void;
}

/**
 * Resolves when the image is flushed and unlocked.
 *
 * Once mounted, this process must not look up any path: one that lay beneath the mount point would
 * make it wait for itself. So all that it will ever need is found and loaded first.
 */
export async function serve(args: MountArguments, stages: Stages = {}): Promise<void> {
  const { foreground, ...flags } = args.flags;
  const options = { ...parseMountOptions(args.options), ...flags };
  if (options.remount) {
    await remount(args);
    return stages.onReady?.();
  }
  const { driver = "direct", readOnly, offset } = options;
  const cacheSize = options.cacheSize === undefined ? undefined : parseSize(options.cacheSize);
  const directory = checkMountPoint(args.directory);
  checkCanMount(directory, options);
  ignoreStraySignals();
  if (foreground) await closeDebugger();
  holdProc();
  if (options.logFile) await refuseToOverwrite(args.image, options.logFile, "--log-file");
  const log = openLog(options.logLevel, options.logFile, !foreground);
  onSignalTo("reopenLog", log.reopen);
  const report = (error: unknown) =>
    log.error(error instanceof FsError ? {} : { err: error }, (error as Error).message);
  const crc32 = fastCrc32();

  const image = fs.existsSync(args.image) ? fs.realpathSync(args.image) : args.image;
  const source = options.fsname ?? sourceName(image, offset);
  const request = { image, source, directory, options, log };
  const mount = (await driverNamed(driver))(request);
  const device = await openGate(args.image, {
    access: readOnly ? "read" : "write",
    offset,
    transfers: "overlapped",
    onWait(message) {
      if (foreground || options.logFile) log.info({}, message);
      stages.onWait?.(message);
    },
  });
  device.lock.mark("serving");
  stages.onOpen?.();
  // Signals after the first change nothing, so that the flush can finish.
  const stopped = new Promise<void>((stop) => onSignalTo("unmount", stop));
  const openDelay = new OpenDelay(device.fd);
  // Our working directory would keep its own filesystem busy.
  process.chdir("/");
  const volume = await Volume.open(device, {
    readOnly,
    ignoresLog: options.ignoresLog,
    cacheSize,
    discards: options.discard,
    commitsWhenQuiet: true,
    environment: systemEnvironment({ report, crc32, random: kernelRandom }),
    listener: openDelay,
  });
  // The device reports a failure itself.
  const commit = () =>
    void volume.run(volume.sync(), "commit").catch(() => openDelay.afterCommit());
  onSignalTo("commit", commit);
  try {
    const connection = await mount(volume, servicesFor(request, volume, device));
    device.lock.markMount(connection.mount);
    stages.onReady?.();
    log.info({ image, directory, driver }, "mounted");
    await keepMountSmall();
    void stopped
      .then(() => connection.detach())
      .catch((error: Error) => log.error({ directory }, error.message))
      .then(() => connection.close());
    await connection.ended;
  } finally {
    device.lock.mark("closing");
    openDelay.keep();
    // One more commit would spoil a copy that has begun. The next mount frees the orphans then.
    if (volume.inodes.unlinked.size > 0 && (device.isBlockDevice || openDelay.take()))
      volume.releaseAll();
    await volume.run(volume.close(), "close");
  }
  log.info({ directory }, "unmounted");
}
