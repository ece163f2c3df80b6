/** `pintosfs umount`: unmounts, and waits until the image is flushed, clean and unlocked. */

import { setTimeout as sleep } from "node:timers/promises";
import { abortConnection, detach } from "../../daemon/attach.js";
import type { Status } from "../../daemon/control/client.js";
import { askMount } from "../../daemon/control/client.js";
import { findMount } from "../../daemon/mount-point.js";
import { errnoOf, FsError, reasonOf } from "../../device/errors.js";
import { parseOffset } from "../../encoding/sizes.js";
import { readSuperblock, STATE } from "../../format/superblock.js";
import { fs } from "../../host/fs.js";
import { listedMarks } from "../../host/image/image-lock.js";
import { identityOf, storeOf } from "../../host/image/store.js";
import { type MountEntry, readMountTable } from "../../host/linux/mount-table.js";
import { runAlone } from "../../threads/thread.js";
import { type ImageFlags, withDevice } from "../images.js";
import { printLines } from "../output.js";

const BUSY_RETRIES = 4;
const BUSY_RETRY_MS = 30;
const FORCED_WAIT_MS = 3000;
const EXIT_WAIT_MS = 10_000;

/** Undefined if we may not ask, as with another user's mount. */
function serverOf(directory: string): Status | "dead" | undefined {
  try {
    return askMount(directory, "status");
  } catch (error) {
    return errnoOf(error) === "ENOTCONN" || errnoOf(error) === "ECONNABORTED" ? "dead" : undefined;
  }
}

function isRunning(pid: number): boolean {
  try {
    // A process that has ended but is not yet reaped has no command line.
    return fs.readFileSync(`/proc/${pid}/cmdline`).length > 0;
  } catch {
    return false;
  }
}

/** Opening the image waits for a server that is closing. */
async function stateOf(
  image: string,
  offset: number,
): Promise<"clean" | "unclean" | "held" | "unknown"> {
  try {
    const { state } = await withDevice(image, { readOnly: true, offset: `${offset}` }, (device) =>
      runAlone(readSuperblock(device, { readOnly: true })),
    );
    return state === STATE.clean ? "clean" : "unclean";
  } catch (error) {
    return errnoOf(error) === "EBUSY" ? "held" : "unknown";
  }
}

/** Each question from `stats --watch` keeps the mount busy for a moment. */
async function detachPatiently(
  directory: string,
  how: Parameters<typeof detach>[1],
): Promise<void> {
  for (let retries = BUSY_RETRIES; ; retries--) {
    try {
      return await detach(directory, how);
    } catch (error) {
      if (errnoOf(error) !== "EBUSY" || retries === 0) throw error;
      await sleep(BUSY_RETRY_MS);
    }
  }
}

/** The image and the offset that a mount serves, by the name that the image has now. */
function volumeOf(mount: MountEntry, status: Status | undefined): [image: string, offset: number] {
  if (!status) {
    const [, source = "", offset = 0] = /^(.*?)(?:@(\d+))?$/s.exec(mount.source) ?? [];
    const beneath = identityOf(source) ? storeOf(source).layers.at(-1) : undefined;
    return [beneath?.path ?? source, Number(offset) + (beneath?.start ?? 0)];
  }
  const { image, layers = [], options, pid } = status;
  for (const { fd, layer } of layers.toReversed()) {
    const name = [image, layer.path, `/proc/${pid}/fd/${fd}`].find(
      (path) => identityOf(path) === layer.identity,
    );
    if (name) return [currentName(name), layer.start + options.offset];
  }
  return [layers.length > 0 ? "" : image, options.offset];
}

/** Empty for a file that has been deleted. */
function currentName(path: string): string {
  try {
    return fs.realpathSync(path);
  } catch {
    return "";
  }
}

/**
 * The mount's process may answer nothing, and may never let go of the image. So nothing here asks
 * the one or opens the other.
 */
async function cutOff(path: string, mount: MountEntry): Promise<void> {
  abortConnection(mount);
  await detach(mount.directory, { lazily: true, force: true }).catch((error) => {
    throw notPermitted(path, error);
  });
  const deadline = performance.now() + FORCED_WAIT_MS;
  while (listedMarks().some(({ device }) => device === mount.device)) {
    if (performance.now() > deadline)
      return printLines([`${path} is unmounted, but its process still holds the image`]);
    await sleep(10);
  }
}

function notPermitted(path: string, error: unknown): FsError {
  const cause = `cannot unmount ${path}: ${reasonOf(error)}`;
  return new FsError(errnoOf(error) ?? "EIO", `${cause}; only its owner or root can`);
}

/** With `lazy`, a mount that is busy leaves the tree now, and ends when its last user does. */
export async function umount(
  path: string,
  { lazy, force, offset }: ImageFlags & { lazy?: boolean; force?: boolean },
) {
  const mount = findMount(path, parseOffset(offset), force);
  if (force) return cutOff(path, mount);
  const { directory, device, readOnly } = mount;
  const status = serverOf(directory);
  const [source, start] = volumeOf(mount, status === "dead" ? undefined : status);
  try {
    await detachPatiently(directory, { lazily: status === "dead" });
  } catch (error) {
    const code = errnoOf(error) ?? "EIO";
    if (code === "EBUSY" && lazy) return detach(directory, { lazily: true });
    if (code !== "EBUSY") throw notPermitted(path, error);
    throw new FsError(
      code,
      `${path} is busy; close what is open in it and leave it (\`fuser -vm\` shows ` +
        `who), then try again`,
    );
  }
  if (status === "dead") return;
  const server = status?.pid;
  const other = readMountTable().find(
    (entry) => entry.device === device && entry.source === mount.source,
  );
  const state = await stateOf(source, start);
  if (state === "held" && server !== undefined && isRunning(server)) {
    const where = other ? `on ${other.directory}` : "in another mount namespace";
    return printLines([
      `${source} is still mounted ${where}, and stays in use until that is unmounted`,
    ]);
  }
  const deadline = performance.now() + EXIT_WAIT_MS;
  while (!other && server !== undefined && isRunning(server) && performance.now() < deadline)
    await sleep(2);
  if (status?.failure && state !== "unclean")
    throw new FsError(
      "EIO",
      `${path} is unmounted, but its latest changes are lost: ${status.failure}`,
    );
  if (state === "unclean" && !readOnly) {
    throw new FsError(
      "EIO",
      `${path} is unmounted, but the latest changes could not be written to ${source}; ` +
        `its last commit is whole: free space on the host or mend it, then mount again`,
    );
  }
}
