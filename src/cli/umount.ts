/** `pintosfs umount`: unmounts, and waits until the image is flushed, clean and unlocked. */
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { FileDevice } from "../device/file-device.js";
import { readSuperblock, STATE } from "../format/superblock.js";
import { detach } from "../fuse/attach.js";
import { askMount } from "../fuse/control.js";
import { findMount } from "../fuse/mount-point.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { readMountTable } from "../os/mount-table.js";
import { printLines } from "./output.js";

const BUSY_RETRIES = 4;
const BUSY_RETRY_MS = 30;
const EXIT_WAIT_MS = 10_000;

/** Undefined if we may not ask, as with another user's mount. */
function serverOf(directory: string): number | "dead" | undefined {
  try {
    return askMount(directory, "status").pid;
  } catch (error) {
    return errnoOf(error) === "ENOTCONN" || errnoOf(error) === "ECONNABORTED" ? "dead" : undefined;
  }
}

function isRunning(pid: number): boolean {
  try {
    // A process that has ended but is not yet reaped has no command line.
    return readFileSync(`/proc/${pid}/cmdline`).length > 0;
  } catch {
    return false;
  }
}

/** Opening the image waits for a server that is closing. */
async function stateOf(image: string): Promise<"clean" | "unclean" | "held" | "unknown"> {
  try {
    const device = await FileDevice.open(image, { readOnly: true });
    const { state } = await readSuperblock(device, { readOnly: true }).finally(() =>
      device.close(),
    );
    return state === STATE.clean ? "clean" : "unclean";
  } catch (error) {
    return errnoOf(error) === "EBUSY" ? "held" : "unknown";
  }
}

/** Each question from `stats --watch` keeps the mount busy for a moment. */
async function detachPatiently(directory: string, lazily: boolean): Promise<void> {
  for (let retries = BUSY_RETRIES; ; retries--) {
    try {
      return await detach(directory, lazily);
    } catch (error) {
      if (errnoOf(error) !== "EBUSY" || retries === 0) throw error;
      await sleep(BUSY_RETRY_MS);
    }
  }
}

export async function umount(path: string): Promise<void> {
  const { directory, source, device, readOnly } = findMount(path);
  const server = serverOf(directory);
  try {
    await detachPatiently(directory, server === "dead");
  } catch (error) {
    const code = errnoOf(error) ?? "EIO";
    if (code !== "EBUSY")
      throw new FsError(
        code,
        `cannot unmount ${path}: ${reasonOf(error)}; only its owner or root can`,
      );
    throw new FsError(
      code,
      `${path} is busy; close what is open in it and leave it (\`fuser -vm\` shows ` +
        `who), then try again`,
    );
  }
  if (server === "dead") return;
  const other = readMountTable().find(
    (mount) => mount.device === device && mount.source === source,
  );
  const state = await stateOf(source);
  if (state === "held" && server !== undefined && isRunning(server)) {
    const where = other ? `on ${other.directory}` : "in another mount namespace";
    return printLines([
      `${source} is still mounted ${where}, and stays in use until that is unmounted`,
    ]);
  }
  const deadline = performance.now() + EXIT_WAIT_MS;
  while (!other && server !== undefined && isRunning(server) && performance.now() < deadline)
    await sleep(2);
  if (state === "unclean" && !readOnly) {
    throw new FsError(
      "EIO",
      `${path} is unmounted, but the latest changes could not be written to ${source}; ` +
        `its last commit is whole: free space on the host or mend it, then mount again`,
    );
  }
}
