/**
 * Putting a mount in the tree and taking it out: by system call for root, also in a user namespace,
 * and through the setuid helper fusermount3 for anyone else.
 */

import { delimiter, join } from "node:path";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import type { Connection, MountRequest } from "../fuse/driver.js";
import { fuseOptions, helperOptions, kernelFlags, type MountOptions } from "../fuse/options.js";
import { refuseUnlessCanMount } from "../host/can-mount.js";
import { fs } from "../host/fs.js";
import type { Image } from "../host/image/image.js";
import { cString } from "../host/linux/libc.js";
import { attachLoopDevice } from "../host/linux/loop-device.js";
import {
  detachOwnMount,
  mount,
  receiveDescriptor,
  socketPair,
  syncOwnMount,
  unmount,
} from "../host/linux/mount.js";
import {
  BLOCK_FILESYSTEM_TYPE,
  coverOf,
  FILESYSTEM_TYPE,
  isOurs,
  isWithin,
  type MountEntry,
  readMountTable,
} from "../host/linux/mount-table.js";
import { readProc } from "../host/linux/proc.js";
import { hasRawBytes } from "../host/path-text.js";
import { sleep } from "../threads/timers.js";

const FUSE_DEVICE = "/dev/fuse";
const FUSE_CONF = "/etc/fuse.conf";
/** No I/O goes through our loop device. A longer one could stand in a neighbour's way. */
const LOOP_BYTES = 4096;
const STANDARD_PATH = "/usr/bin:/bin";

const isRoot = () => process.geteuid?.() === 0;
const needsHelper = (options: MountOptions) => !isRoot() || options.autoUnmount;

/**
 * The real path of a helper that the mount will not cover. mount(8) may start us with no PATH, and
 * looking at one that leads into a mount of our own would wait for ourselves.
 */
function findHelper(directory: string): string {
  const isCovered = (path: string) => directory !== "/" && isWithin(path, directory);
  const places = (process.env.PATH || STANDARD_PATH)
    .split(delimiter)
    .filter((place) => place && !isCovered(place));
  for (const place of places) {
    const helper = join(place, "fusermount3");
    if (fs.existsSync(helper) && !isCovered(fs.realpathSync(helper)))
      return fs.realpathSync(helper);
  }
  throw new FsError(
    "ENOENT",
    "fusermount3 is missing, and only root can mount without it, with no auto_unmount; " +
      "install the package fuse3, or run inside `unshare -Urm`",
  );
}

async function runHelper(path: string, args: string[], socket?: number): Promise<void> {
  // Loaded late, since a mount by root needs no helper.
  const { spawn } = await import("node:child_process");
  // Node can pass only UTF-8 to a program. xargs passes any bytes, and reads none as special.
  const isRaw = args.some(hasRawBytes);
  const helper = spawn(isRaw ? "xargs" : path, isRaw ? ["-0", path] : args, {
    stdio: [isRaw ? "pipe" : "ignore", "ignore", "pipe", socket ?? "ignore"],
    cwd: "/",
    env: { LC_ALL: "C", _FUSE_COMMFD: "3" },
  });
  helper.stdin?.on("error", () => {}).end(Buffer.concat(args.map(cString)));
  let complaint = "";
  helper.stderr!.on("data", (text) => {
    complaint += text;
  });
  return new Promise((done, fail) => {
    helper.on("error", fail).on("close", (status) => {
      if (status === 0) return done();
      const code = /resource busy/.test(complaint) ? "EBUSY" : "EPERM";
      fail(new FsError(code, complaint.trim().replaceAll("\n", "; ") || "fusermount3 failed"));
    });
  });
}

/** Names whatever would keep this user from mounting, with its remedy. */
export function checkCanMount(directory: string, options: MountOptions): void {
  refuseUnlessCanMount();
  try {
    fs.accessSync(FUSE_DEVICE, fs.constants.R_OK | fs.constants.W_OK);
  } catch (error) {
    throw deviceRefusal(error);
  }
  if (options.blockDevice && needsHelper(options)) {
    throw new FsError(
      "EPERM",
      "blkdev is for root, and does not go with auto_unmount; leave it out",
    );
  }
  if (needsHelper(options)) findHelper(directory);
  if (isRoot()) return;
  const settings = fs.existsSync(FUSE_CONF) ? fs.readFileSync(FUSE_CONF, "utf8") : "";
  if (
    (options.allowOther || options.allowRoot) &&
    !/^\s*user_allow_other\s*(#.*)?$/m.test(settings)
  ) {
    throw new FsError(
      "EPERM",
      `${options.allowRoot ? "allow_root" : "allow_other"} is not allowed for this user; ` +
        `have root add the line user_allow_other to ${FUSE_CONF}, or leave the option out`,
    );
  }
}

function deviceRefusal(error: unknown): FsError {
  const code = errnoOf(error) ?? "EIO";
  const inContainer = `start a container with \`--device ${FUSE_DEVICE}\``;
  return new FsError(
    code,
    code === "EACCES" || code === "EPERM"
      ? `you have no permission to use ${FUSE_DEVICE}; ` +
          `have root run \`chmod 666 ${FUSE_DEVICE}\`, or ${inContainer}`
      : `${FUSE_DEVICE} is missing; have root run \`modprobe fuse\`, or ${inContainer}`,
  );
}

function mountItself(
  source: string,
  type: string,
  { directory, options }: MountRequest,
  more: string[] = [],
) {
  let fd: number;
  try {
    fd = fs.openSync(FUSE_DEVICE, "r+");
  } catch (error) {
    throw deviceRefusal(error);
  }
  const owner = [`user_id=${process.getuid!()}`, `group_id=${process.getgid!()}`];
  const data = [`fd=${fd}`, "rootmode=40000", ...owner, ...fuseOptions(options), ...more];
  try {
    mount(source, directory, type, kernelFlags(options), data.join(","));
    return fd;
  } catch (error) {
    fs.closeSync(fd);
    const remedy =
      options.contexts && errnoOf(error) === "EINVAL"
        ? `check that SELinux is on, and takes the option "${options.contexts}"`
        : "root needs CAP_SYS_ADMIN, which a container gets with `--cap-add SYS_ADMIN`";
    throw new FsError(
      errnoOf(error) ?? "EIO",
      `cannot mount on ${directory}: ${reasonOf(error)}; ${remedy}`,
    );
  }
}

/** The kernel remounts for writing only what stands on a device that could be written. */
function loopDeviceFor({ fd, offset }: Image, { readOnly, ignoresLog }: MountOptions) {
  const attachAs = (isReadOnly: boolean) =>
    attachLoopDevice(`/proc/self/fd/${fd}`, offset, LOOP_BYTES, isReadOnly);
  try {
    return attachAs(ignoresLog);
  } catch (error) {
    if (!readOnly) throw error;
    return attachAs(true);
  }
}

/** The kernel only claims the block device. Our own I/O still goes to the image. */
function mountBlockDevice(request: MountRequest, device: Image): number {
  const { image, options } = request;
  device.dropClaim();
  if (device.isBlockDevice && device.offset === 0) {
    const blockSize = device.size % 4096 === 0 ? 4096 : 512;
    return mountItself(image, BLOCK_FILESYSTEM_TYPE, request, [`blksize=${blockSize}`]);
  }
  let loop: ReturnType<typeof attachLoopDevice>;
  try {
    loop = loopDeviceFor(device, options);
  } catch (error) {
    const cause = `blkdev needs a loop device, and there is none to be had (${reasonOf(error)})`;
    throw new FsError(errnoOf(error) ?? "EIO", `${cause}; leave the option out`);
  }
  try {
    return mountItself(loop.path, BLOCK_FILESYSTEM_TYPE, request);
  } finally {
    fs.closeSync(loop.fd);
  }
}

/** With auto_unmount the helper stays, and unmounts when our end of the socket closes. */
async function mountByHelper(helper: string, { source, directory, options }: MountRequest) {
  const [ours, theirs] = socketPair();
  try {
    const args = ["-o", helperOptions(source, options).join(","), "--", directory];
    const ended = runHelper(helper, args, theirs).then(() => true);
    for (let hasEnded: unknown = false; ; hasEnded = await Promise.race([ended, sleep(2)])) {
      const fd = receiveDescriptor(ours);
      if (fd !== undefined) return fd;
      if (hasEnded) throw new FsError("EIO", "fusermount3 sent no descriptor");
    }
  } catch (error) {
    const remedy = /option/.test(reasonOf(error))
      ? "leave it out"
      : "choose a directory that you own";
    throw new FsError("EPERM", `cannot mount on ${directory}: ${reasonOf(error)}; ${remedy}`);
  } finally {
    if (!options.autoUnmount) fs.closeSync(ours);
    fs.closeSync(theirs);
  }
}

/** Mounts, and returns the descriptor on which the kernel will send its requests. */
export async function attach(request: MountRequest, device: Image): Promise<number> {
  const { source, directory, options } = request;
  if (needsHelper(options)) return mountByHelper(findHelper(directory), request);
  if (options.blockDevice || device.isBlockDevice) {
    try {
      return mountBlockDevice(request, device);
    } catch (error) {
      // Root of a user namespace may make only plain mounts.
      if (options.blockDevice || errnoOf(error) !== "EPERM") throw error;
    }
  }
  return mountItself(source, FILESYSTEM_TYPE, request);
}

/** Unmounts what another process serves. */
export async function detach(directory: string, how: { lazily?: boolean; force?: boolean }) {
  if (isRoot()) unmount(directory, how);
  else
    await runHelper(findHelper(directory), [
      how.lazily || how.force ? "-uz" : "-u",
      "--",
      directory,
    ]);
}

/** Cuts a mount off from its process. Root's forced unmount does that by itself. */
export function abortConnection({ device }: MountEntry): void {
  const [major = 0, minor = 0] = device.split(":").map(Number);
  const control = `/sys/fs/fuse/connections/${major * 2 ** 20 + minor}/abort`;
  try {
    if (!isRoot()) fs.writeFileSync(control, "1", { flag: "r+" });
  } catch {
    // Where the kernel does not offer this, the mount is only detached.
  }
}

/** Returns whether the kernel has sent us its dirty pages. Other threads look the path up. */
async function syncThrough({ id, directory }: MountEntry): Promise<boolean> {
  const root = await fs.promises.open(directory).catch(() => undefined);
  try {
    if (!root || !readProc(`self/fdinfo/${root.fd}`).includes(`mnt_id:\t${id}\n`)) return false;
    await syncOwnMount(root.fd);
    return true;
  } finally {
    await root?.close();
  }
}

/** A mount is known by its device number. It may have been moved, bound elsewhere, or covered. */
async function detachEverywhere(device: string, helper?: string, takePages?: () => Promise<void>) {
  const places = () => readMountTable().filter((entry) => entry.device === device);
  const reachable = () => places().findLast((entry) => !coverOf(entry));
  const first = reachable();
  if (!first || !(await syncThrough(first))) await takePages?.();
  for (let place = reachable(); place; place = reachable()) {
    const { directory } = place;
    // Starting a program holds up this thread, which would have to serve that program's file.
    if (helper && !places().some((entry) => isWithin(helper, entry.directory)))
      await runHelper(helper, ["-uz", "--", directory]);
    else if (!(await detachOwnMount(directory)))
      throw new FsError("EIO", `cannot unmount ${directory}`);
  }
  const [covered] = places();
  if (covered) {
    const remedy = "unmount that, and then clear this one with `pintosfs umount`";
    throw new FsError("EBUSY", `another mount covers ${covered.directory}; ${remedy}`);
  }
}

/**
 * Call it before mounting, while searching is safe, and what it returns just after. That gives the
 * mount, and the function which takes our dirty pages from the kernel and then the mount out of the
 * tree. `takePages` is for a mount that no path leads to.
 */
export function prepareToDetach(directory: string) {
  const helper = isRoot() ? undefined : findHelper(directory);
  return (takePages?: () => Promise<void>): Pick<Connection, "mount" | "detach"> => {
    const mount = readMountTable().findLast(
      (entry) => isOurs(entry) && entry.directory === directory,
    );
    if (!mount) throw new FsError("EIO", `${directory} was moved or unmounted before it was ready`);
    return { mount, detach: () => detachEverywhere(mount.device, helper, takePages) };
  };
}
