/** `-o remount`: the kernel changes its flags, and the mount's process what it does itself. */

import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import type { MountArguments } from "../fuse/options.js";
import { kernelFlags, type MountOptions, optionNamed, parseMountOptions } from "../fuse/options.js";
import { mount } from "../host/linux/mount.js";
import { askMount } from "./control/client.js";
import { refuseLoopDevicesOver } from "./loop-devices.js";
import { findMount } from "./mount-point.js";

const CHANGEABLE: (keyof MountOptions)[] = [
  ...(["readOnly", "suid", "dev", "exec", "followsLinks", "sync", "silent"] as const),
  ...(["accessTimes", "directoryAccessTimes", "lazyTimes", "inodeVersions"] as const),
];
const REMEDIES: Record<string, string> = {
  EBUSY: "close the files that are open for writing",
  EACCES: "its block device is read-only",
};

export async function remount(args: MountArguments): Promise<void> {
  const entry = findMount(args.directory);
  const { directory, source, type } = entry;
  const status = askMount(directory, "status");
  const before = status.options;
  const { foreground: _, ...flags } = args.flags;
  const after = { ...parseMountOptions(args.options, before), ...flags };
  // The mount table shows allow_root as allow_other.
  if (before.allowRoot) after.allowOther = false;
  const changed = (Object.keys(after) as (keyof MountOptions)[]).filter(
    (field) => field !== "remount" && after[field] !== before[field],
  );
  const fixed = changed.find((field) => !CHANGEABLE.includes(field));
  if (fixed)
    throw new FsError(
      "EINVAL",
      `a remount cannot change ${optionNamed(fixed)}; unmount, and mount again`,
    );
  const tellServer = (from: MountOptions) =>
    askMount(
      directory,
      "remount",
      JSON.stringify(Object.fromEntries(changed.map((field) => [field, from[field]]))),
    );

  if (before.readOnly && !after.readOnly) await refuseLoopDevicesOver(entry, status);
  // Whichever of the two refuses writes goes first in that, and last in taking them again.
  if (!after.readOnly) tellServer(after);
  try {
    mount(source, directory, type, kernelFlags(after), "");
  } catch (error) {
    if (!after.readOnly) tellServer(before);
    const remedy = REMEDIES[errnoOf(error) ?? ""] ?? "only root can";
    throw new FsError(
      errnoOf(error) ?? "EIO",
      `cannot remount ${directory}: ${reasonOf(error)}; ${remedy}`,
    );
  }
  if (after.readOnly) tellServer(after);
}
