/** What `from` names: a directory, an archive, or another volume. Contents decide, not names. */

import { Volume } from "../../core/volume.js";
import { errnoOf, FsError } from "../../device/errors.js";
import { parseOffset } from "../../encoding/sizes.js";
import { identify } from "../../foreign/identify.js";
import { findSuperblock } from "../../format/superblock.js";
import { systemEnvironment } from "../../host/environment.js";
import { fs } from "../../host/fs.js";
import { openGate, startsWithVolume } from "../../host/image/gate.js";
import type { Image } from "../../host/image/image.js";
import { isSameStore } from "../../host/image/store.js";
import { bytesOf } from "../../host/path-text.js";
import { runAlone, type Thread } from "../../threads/thread.js";
import { Original } from "./original.js";

export type Source = { directory: Buffer } | { archive: string } | { original: Original };

export interface SourceOptions {
  /**
   * A directory, a tar archive or another image to fill the volume from. "-" is an archive on
   * standard input.
   */
  from?: string;
  /** Where the volume starts in the image that `from` names. */
  fromOffset?: number | string;
  /** The directory of that volume to copy, such as "/.snapshots/NAME". If left out, its root. */
  fromPath?: string | Buffer;
  /** @internal The command has a way to read a mounted image too. */
  withVolume?: typeof withUnmounted;
}

/** Each file is read once, so more slots would only be more memory to touch. */
const CACHE_BYTES = 8 * 1024 * 1024;

async function withUnmounted(
  image: string,
  offset: number,
  use: (volume: Volume) => Promise<void>,
): Promise<void> {
  const volume = await Volume.open(await openGate(image, { access: "read", offset }), {
    environment: systemEnvironment(),
    readOnly: true,
    cacheSize: CACHE_BYTES,
  });
  await use(volume).finally(() => volume.run(volume.close()));
}

/** A volume whose superblock is damaged counts too, so that opening it says what to do. */
function* holdsVolume(device: Image): Thread<boolean> {
  if (yield* findSuperblock(device)) return true;
  const other = yield* identify(device);
  if (!other) return startsWithVolume(device.name);
  if (other.what !== "a partitioned disk") return false;
  const remedy = other.remedy.replace("--offset", "--from-offset");
  throw new FsError("EINVAL", `${device.name} is ${other.what}; ${remedy}`);
}

async function isImage(path: string): Promise<boolean> {
  const device = await openGate(path, { access: "read" }).catch((error) => {
    if (!errnoOf(error)) throw error;
  });
  // It may be mounted, or be a pipe.
  if (!device) return startsWithVolume(path);
  return runAlone(holdsVolume(device)).finally(() => runAlone(device.close()));
}

/**
 * Another volume stays open, in one state, until `use` ends. `target` is the image to be made.
 * @internal
 */
export async function withSource(
  { from, fromOffset, fromPath, withVolume = withUnmounted }: SourceOptions,
  target: string,
  use: (source?: Source) => Promise<void>,
): Promise<void> {
  const mustBeImage = (fromOffset ?? fromPath) !== undefined;
  const stats = from && from !== "-" ? fs.statSync(from, { throwIfNoEntry: false }) : undefined;
  if (from !== undefined && from !== "-" && !stats) {
    const cause = `${from} is not a directory, an archive or an image`;
    throw new FsError("ENOTDIR", `${cause}; give --from one that exists`);
  }
  if (mustBeImage && (!stats || stats.isDirectory()))
    throw new FsError("EINVAL", "only an image has an offset or a path; name one with --from");
  if (from === undefined) return use();
  if (stats?.isDirectory()) return use({ directory: bytesOf(fs.realpathSync(from)) });
  if (stats && isSameStore(from, target))
    throw new FsError("EINVAL", `${from} is the image itself; name another image`);
  if (!stats || !(mustBeImage || (await isImage(from)))) return use({ archive: from });
  const path = typeof fromPath === "string" ? bytesOf(fromPath) : fromPath;
  await withVolume(from, parseOffset(fromOffset), async (volume) =>
    use({ original: await volume.run(Original.at(volume, path)) }),
  );
}
