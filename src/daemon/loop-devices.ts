/** The check for loop devices that a command makes on a mount's behalf. */
import { refuseLoopDevices } from "../host/image/kernel-users.js";
import type { MountEntry } from "../host/linux/mount-table.js";
import type { Status } from "./control/client.js";

/**
 * For a mount that is to write `size` bytes. It cannot look for itself: a loop device over one of
 * its own files would make it wait for its own answer.
 */
export async function refuseLoopDevicesOver(mount: MountEntry, status: Status, size = status.size) {
  const { store, image, options } = status;
  const ours = `block ${mount.device}`;
  if (store) await refuseLoopDevices(store, image, { offset: options.offset, size, ours });
}
