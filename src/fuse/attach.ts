/**
 * Putting a mount in the tree and taking it out: by system call for root, also in a user namespace,
 * and through the setuid helper fusermount3 for anyone else.
 */
import { spawn } from "node:child_process";
import { accessSync, closeSync, constants, existsSync, openSync, readFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import {
  detachOwnMount,
  mount,
  receiveDescriptor,
  socketPair,
  syncOwnMount,
  unmount,
} from "../os/mount.js";
import { FILESYSTEM_TYPE } from "../os/mount-table.js";
import { accessOptions, helperOptions, kernelFlags, type MountOptions } from "./options.js";

const FUSE_DEVICE = "/dev/fuse";
const FUSE_CONF = "/etc/fuse.conf";

const isRoot = () => process.geteuid?.() === 0;

/** mount(8) may start us with no PATH. */
function findHelper(): string {
  const directories = (process.env.PATH || "/usr/bin:/bin").split(delimiter).filter(Boolean);
  const helper = directories.map((directory) => join(directory, "fusermount3")).find(existsSync);
  if (helper) return helper;
  throw new FsError(
    "ENOENT",
    "fusermount3 is missing, and only root can mount without it; " +
      "install the package fuse3, or run inside `unshare -Urm`",
  );
}

function runHelper(args: string[], socket?: number): Promise<void> {
  const helper = spawn(findHelper(), args, {
    stdio: ["ignore", "ignore", "pipe", socket ?? "ignore"],
    env: { ...process.env, LC_ALL: "C", _FUSE_COMMFD: "3" },
  });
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
export function checkCanMount(options: MountOptions): void {
  if (process.platform !== "linux") {
    throw new FsError(
      "ENOSYS",
      "mounting needs Linux; `pintosfs ls`, `cat` and `cp` work without a mount",
    );
  }
  try {
    accessSync(FUSE_DEVICE, constants.R_OK | constants.W_OK);
  } catch (error) {
    throw deviceRefusal(error);
  }
  if (isRoot()) return;
  findHelper();
  const settings = existsSync(FUSE_CONF) ? readFileSync(FUSE_CONF, "utf8") : "";
  if (options.allowOther && !/^\s*user_allow_other\s*(#.*)?$/m.test(settings)) {
    throw new FsError(
      "EPERM",
      `allow_other is not allowed for this user; ` +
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

function attachAsRoot(source: string, directory: string, options: MountOptions): number {
  let fd: number;
  try {
    fd = openSync(FUSE_DEVICE, "r+");
  } catch (error) {
    throw deviceRefusal(error);
  }
  const data = [
    `fd=${fd}`,
    "rootmode=40000",
    `user_id=${process.getuid!()}`,
    `group_id=${process.getgid!()}`,
  ];
  try {
    mount(
      source,
      directory,
      FILESYSTEM_TYPE,
      kernelFlags(options),
      [...data, ...accessOptions(options)].join(","),
    );
    return fd;
  } catch (error) {
    closeSync(fd);
    const remedy = "root needs CAP_SYS_ADMIN, which a container gets with `--cap-add SYS_ADMIN`";
    throw new FsError(
      errnoOf(error) ?? "EIO",
      `cannot mount on ${directory}: ${reasonOf(error)}; ${remedy}`,
    );
  }
}

/** Mounts, and returns the descriptor on which the kernel will send its requests. */
export async function attach(
  source: string,
  directory: string,
  options: MountOptions,
): Promise<number> {
  if (isRoot()) return attachAsRoot(source, directory, options);
  const [ours, theirs] = socketPair();
  try {
    await runHelper(["-o", helperOptions(source, options).join(","), "--", directory], theirs);
    const fd = receiveDescriptor(ours);
    if (fd === undefined) throw new FsError("EIO", "fusermount3 sent no descriptor");
    return fd;
  } catch (error) {
    throw new FsError(
      "EPERM",
      `cannot mount on ${directory}: ${reasonOf(error)}; choose a directory that you own`,
    );
  } finally {
    closeSync(ours);
    closeSync(theirs);
  }
}

/** Unmounts what another process serves. With `lazily`, even if it is in use. */
export async function detach(directory: string, lazily: boolean): Promise<void> {
  if (isRoot()) unmount(directory, lazily);
  else await runHelper([lazily ? "-uz" : "-u", "--", directory]);
}

/** Takes the dirty pages of what this process serves from the kernel, then detaches it. */
export async function detachOwn(directory: string): Promise<void> {
  const root = await open(directory).catch(() => undefined);
  if (root) await syncOwnMount(root.fd).finally(() => root.close());
  if (!isRoot()) await detach(directory, true);
  else if (!(await detachOwnMount(directory)))
    throw new FsError("EIO", `cannot unmount ${directory}`);
}
