/**
 * One writer, or many readers, for each image.
 *
 * umount(8) returns before the mount's process has flushed, so a locked image is not always in use.
 * That process marks the file as "serving" for its whole life and as "closing" once it has been
 * unmounted, and the marks decide between waiting and refusing.
 */
import { fstatSync, realpathSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { FsError } from "../os/errors.js";
import { hasMark, tryLock, tryLockVolume } from "../os/locks.js";
import { mountOf } from "../os/mount-table.js";

/** Windows has no flock. This libuv flag opens a file so that nobody else can. */
export const WINDOWS_EXCLUSIVE = process.platform === "win32" ? 0x10000000 : 0;

/** How long a server that is missing from the mount table may take to notice its unmount. */
const NOTICE_MS = 3000;
/** udev locks a block device while it probes it, which it does after every writer. */
const PROBE_MS = 2000;
const RETRY_MS = 5;

export function tryLockImage(fd: number, kind: "shared" | "exclusive", offset: number): boolean {
  return offset > 0 ? tryLockVolume(fd, kind, offset) : tryLock(fd, kind);
}

export async function lockImage(
  fd: number,
  path: string,
  kind: "shared" | "exclusive",
  offset: number,
): Promise<void> {
  if (process.platform === "win32") return;
  const take = () => tryLockImage(fd, kind, offset);
  const probedBy = performance.now() + (fstatSync(fd).isBlockDevice() ? PROBE_MS : 0);
  let noticedBy = performance.now() + NOTICE_MS;
  while (!take()) {
    const mount = mountOf(realpathSync(path), offset);
    if (mount) {
      const remedy = "unmount it first with `pintosfs umount`";
      throw new FsError("EBUSY", `${path} is in use, mounted on ${mount.directory}; ${remedy}`);
    }
    if (hasMark(fd, "closing", offset)) noticedBy = performance.now() + NOTICE_MS;
    else if (performance.now() > (hasMark(fd, "serving", offset) ? noticedBy : probedBy)) {
      if (take()) return;
      throw new FsError("EBUSY", `${path} is in use by another program; wait for it or stop it`);
    }
    await sleep(RETRY_MS);
  }
}
