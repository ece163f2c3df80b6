/** The kernel takes none of our locks, so its use of a store is looked for. */

import { errnoOf, FsError } from "../../device/errors.js";
import { sleep } from "../../threads/timers.js";
import { fs } from "../fs.js";
import type { MountEntry } from "../linux/mount-table.js";
import { system } from "../platform.js";
import { mountedOn } from "./image-lock.js";
import { identityOf, loopDevices, type Store } from "./store.js";

/** The loop device of a mount that has just ended stays until udev has closed it. */
const CLEARING_MS = 2000;
const RETRY_MS = 20;

function mountOfDevice(identity: string): MountEntry | undefined {
  return system.disks
    ?.mounts()
    .find(
      ({ device, source }) =>
        `block ${device}` === identity ||
        (/^\/dev\/[^/]+$/.test(source) && identityOf(source) === identity),
    );
}

/**
 * Opening a block device with O_EXCL fails if the kernel has it mounted, or uses it for swap, RAID
 * or the device mapper, and then keeps it from that. Returns the descriptors that hold the claims.
 */
export function claimDevices({ layers }: Store, name: string): number[] {
  const claims: number[] = [];
  for (const [index, { kind, path, identity }] of layers.entries()) {
    // The claim on a partition covers its share of the disk.
    if (kind === "file" || layers[index - 1]?.kind === "partition") continue;
    try {
      if (identityOf(path) === identity)
        claims.push(fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_EXCL));
    } catch (error) {
      if (errnoOf(error) !== "EBUSY") continue;
      for (const claim of claims) fs.closeSync(claim);
      const mount = mountOfDevice(identity);
      if (mount) throw mountedOn(name, mount);
      throw new FsError("EBUSY", `${name} is in use by the system; \`lsblk\` shows what holds it`);
    }
  }
  return claims;
}

/**
 * Refuses a range of a store that a loop device shows, unless we came through that device, or it is
 * `ours`. Whoever uses a loop device has a cache of its own, and no lock tells that they do.
 */
export async function refuseLoopDevices(
  store: Store,
  name: string,
  { offset, size, ours }: { offset: number; size: number; ours?: string },
): Promise<void> {
  const from = store.layers.at(-1)!.start + offset;
  const to = from + Math.min(size, store.size - offset);
  const isInTheWay = (loop: Store) => {
    const [top, { start }] = [loop.layers[0]!.identity, loop.layers.at(-1)!];
    const isOwn = top === ours || store.layers.some(({ identity }) => identity === top);
    return loop.identity === store.identity && !isOwn && start < to && from < start + loop.size;
  };
  for (let waited = 0; ; waited += RETRY_MS) {
    const loop = loopDevices().find(isInTheWay)?.layers[0];
    if (!loop) return;
    const mount = mountOfDevice(loop.identity);
    if (mount || !loop.clearsItself || waited > CLEARING_MS) {
      const remedy = mount
        ? `, which is mounted on ${mount.directory}; unmount that first`
        : `; use that device, or detach it first with \`losetup -d ${loop.path}\``;
      throw new FsError("EBUSY", `${name} is in use by ${loop.path}${remedy}`);
    }
    await sleep(RETRY_MS);
  }
}
