/**
 * The one way to an image. Every command, the mount and the library come through `openGate`, and
 * no other code opens one. Before the first write it has answered three questions.
 *
 * - Which store is this? `store.ts` sees through names, loop devices and partitions.
 * - Which bytes are ours? `bounds.ts` reads the partition table, or finds the neighbours.
 * - Whose are they now? `image-lock.ts` answers for the programs of this machine,
 *   `kernel-users.ts` for its kernel, `lease.ts` for other machines, and the signatures for other
 *   filesystems.
 */

import { basename } from "node:path";
import { errnoOf, FsError, ignoring, reasonOf } from "../../device/errors.js";
import { MAGIC } from "../../format/superblock.js";
import { runAlone } from "../../threads/thread.js";
import { sleep } from "../../threads/timers.js";
import { fs } from "../fs.js";
import type { MountEntry } from "../linux/mount-table.js";
import { bytesOf } from "../path-text.js";
import { system } from "../platform.js";
import { DirectDevice } from "./direct-device.js";
import { FileDevice, type Transfers } from "./file-device.js";
import { Image } from "./image.js";
import { type Handle, ImageLock, inUse } from "./image-lock.js";
import { refuseLoopDevices } from "./kernel-users.js";
import { identityOf, mayBeShared, type Store, storeOf } from "./store.js";

const { O_RDONLY, O_RDWR, O_CREAT, O_NONBLOCK } = fs.constants;
const COMMIT_MS = 5000;
const RETRY_MS = 5;

export interface GateOptions {
  /**
   * "format" makes the file if there is none, and is let in whatever it holds. It may write
   * nothing until `Image.beginFormat`.
   */
  access: "read" | "write" | "format";
  /** Where in the image the volume starts, in bytes. */
  offset?: number;
  transfers?: Transfers;
  /** Makes those who find the image locked wait for their turn. */
  isBrief?: boolean;
  /** Hears why opening takes seconds, when it does. */
  onWait?(message: string): void;
}

function openFile(path: string, access: GateOptions["access"]): number {
  const flags = { read: O_RDONLY, write: O_RDWR, format: O_RDWR | O_CREAT }[access];
  const stats = fs.existsSync(path) ? fs.statSync(path) : undefined;
  if (!system.disks && (system.isDevicePath(path) || stats?.isBlockDevice()))
    throw new FsError("ENOTSUP", `${path} is a device, which needs Linux; name an image file`);
  if (stats && !stats.isFile() && !stats.isBlockDevice()) {
    const kind = stats.isDirectory() ? "a directory" : "a special file";
    throw new FsError("EINVAL", `${path} is ${kind}; name an image file or a block device`);
  }
  if (!stats && access === "format" && system.isDevicePath(path))
    throw new FsError("ENOENT", `there is no device ${path}; \`lsblk\` lists the devices`);
  const fault = !stats && access === "format" && system.faultInName(bytesOf(basename(path)));
  if (fault) throw new FsError("EINVAL", `cannot make ${path}: ${fault}; choose another name`);
  try {
    return fs.openSync(path, flags, 0o666);
  } catch (error) {
    const code = errnoOf(error) ?? "EIO";
    if (code === "EBUSY") throw inUse(path);
    let remedy = `check its permissions${access === "write" ? ", or open it read-only" : ""}`;
    if (access === "format" && !stats)
      remedy = "check that its directory exists and that you may write there";
    else if (/^\w+(\+\w+)?:\/\//.test(path)) remedy = "attach it first, as with nbdfuse";
    else if (code === "ENOENT") remedy = "check the path, or create it with `pintosfs mkfs`";
    else if (code === "ETXTBSY") remedy = "it is in use as swap space, or as a program";
    throw new FsError(code, `cannot open ${path}: ${reasonOf(error)}; ${remedy}`);
  }
}

/** A lower layer that we may not open, or that has no name any more, is left out. */
function openLayers(path: string, access: GateOptions["access"]): [Store, Handle[]] {
  const fd = openFile(path, access);
  const store = storeOf(path, fd);
  const handles = [{ fd, layer: store.layers[0]! }];
  for (const layer of store.layers.slice(1)) {
    try {
      if (identityOf(layer.path) === layer.identity)
        handles.push({ fd: fs.openSync(layer.path, access === "read" ? O_RDONLY : O_RDWR), layer });
    } catch {
      // Whoever writes there still finds the loop device, or the kernel's claim.
    }
  }
  return [store, handles];
}

/** A mount makes whoever opens its image wait for a commit. If that takes long, this says why. */
async function waitForCommit(path: string, onWait: GateOptions["onWait"]): Promise<void> {
  for (let waited = 0; onWait && waited < COMMIT_MS; waited += RETRY_MS) {
    try {
      if (fs.statSync(path).isFile()) fs.closeSync(fs.openSync(path, O_RDONLY | O_NONBLOCK));
      return;
    } catch (error) {
      if (errnoOf(error) !== "EAGAIN") return;
    }
    await sleep(RETRY_MS);
  }
  onWait?.(
    `waiting for the mount of ${path} to commit; if it is stopped, \`fuser\` names its process`,
  );
}

function closeAll(handles: Handle[]): void {
  for (const { fd } of handles) fs.closeSync(fd);
}

function openDirect(fd: number, access: GateOptions["access"]): number {
  try {
    return system.disks?.openDirect(fd, access === "read" ? O_RDONLY : O_RDWR) ?? fd;
  } catch {
    return fd;
  }
}

/** Returns a device that is ours alone, or shared with readers, and that ends at our bounds. */
export async function openGate(path: string, options: GateOptions): Promise<Image> {
  const { access, offset = 0, transfers } = options;
  await waitForCommit(path, options.onWait);
  const [store, handles] = openLayers(path, access);
  const { fd, layer } = handles[0]!;
  const lock = new ImageLock(handles, offset);
  try {
    await lock.take(access === "read" ? "shared" : "exclusive", path);
  } catch (error) {
    closeAll(handles);
    throw error;
  }
  // While we waited, the holder may have put a new file in this one's place.
  if (system.canReplaceOpenFile && identityOf(path) !== layer.identity) {
    closeAll(handles);
    return openGate(path, options);
  }
  if (options.isBrief) lock.mark("closing");
  // A loop device has a cache of its own, and goes through that of its file. Either could hide
  // another machine's writes, so we pass the device by.
  const isLooped = store.layers.some(({ kind }) => kind === "loop") && !layer.isReadOnly;
  const { fd: bottom, layer: lowest } = handles.at(isLooped ? -1 : 0)!;
  const start = lowest.start + offset;
  const file = mayBeShared(store)
    ? new DirectDevice(path, bottom, openDirect(bottom, access), start, transfers)
    : new FileDevice(path, bottom, start, transfers);
  const top = bottom === fd ? file : new FileDevice(path, fd, offset, transfers);
  const image = new Image(top, file, store, lock, options.onWait);
  try {
    await image.admit(access);
    return image;
  } catch (error) {
    await runAlone(image.close());
    throw error;
  }
}

/** Looks at an image without locking it. Undefined if it cannot be opened. */
function peek<T>(path: string, look: (handles: Handle[]) => T): T | undefined {
  let handles: Handle[];
  try {
    [, handles] = openLayers(path, "read");
  } catch {
    return undefined;
  }
  try {
    return look(handles);
  } finally {
    closeAll(handles);
  }
}

export function startsWithVolume(path: string): boolean {
  const head = Buffer.alloc(MAGIC.length);
  peek(path, ([top]) => fs.readSync(top!.fd, head));
  return head.equals(MAGIC);
}

/** The mounts of the volume at an offset, by whatever name they reached it. */
export function mountsOf(path: string, offset: number): MountEntry[] | undefined {
  return peek(path, (handles) => new ImageLock(handles, offset).mounts({ isExact: true }));
}

/** Every holder of a volume has flock(2) and a lock on some bytes. Other programs take just one. */
function isHeld(fd: number): boolean {
  try {
    const { rangeLocks } = system;
    if (rangeLocks && rangeLocks.lockOn(fd, 0, 0) === undefined) return false;
    return !system.tryLock(fd, "exclusive");
  } catch {
    return false;
  }
}

/** A quick look, which clears most files. */
export function mayBeImage(path: string): boolean {
  const isCandidate = ([top]: Handle[]) => top!.layer.kind !== "file" || isHeld(top!.fd);
  return (peek(path, isCandidate) ?? false) || startsWithVolume(path);
}

/** For a file that is to be overwritten, replaced or removed as a plain file: throws EBUSY. */
export async function refuseIfInUse(path: string): Promise<void> {
  if (!identityOf(path)) return;
  if (!mayBeImage(path))
    return refuseLoopDevices(storeOf(path), path, { offset: 0, size: Infinity });
  try {
    const image = await openGate(path, { access: "format" });
    await runAlone(image.refuseOtherMachines(image.size)).finally(() => runAlone(image.close()));
  } catch (error) {
    ignoring("EACCES", "EPERM", "EROFS")(error);
    await runAlone((await openGate(path, { access: "read" })).close());
  }
}
