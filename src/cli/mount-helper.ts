/**
 * What mount(8) does itself for other filesystems, and leaves to the helper of one like ours.
 *
 * mount.fuse, which usually stands between us, drops the flags and `nofail`, and nobody passes on
 * `-a`. So they are read from the command line of the mount(8) that is waiting for us.
 */
import { spawnSync } from "node:child_process";
import { parseArgs } from "node:util";
import { isMountedOn } from "../daemon/mount-point.js";
import { FsError } from "../device/errors.js";
import { isKnownOption, parseMountOptions, splitOptions } from "../fuse/options.js";
import { fs } from "../host/fs.js";
import { readProcIfThere } from "../host/linux/proc.js";

const flag = (short: string) => ({ type: "boolean", short }) as const;
const value = (short: string) => ({ type: "string", short, multiple: true }) as const;
const FLAGS = {
  all: flag("a"),
  fake: flag("f"),
  sloppy: flag("s"),
  namespace: value("N"),
  options: value("o"),
  fstab: value("T"),
  types: value("t"),
  "test-opts": value("O"),
  label: value("L"),
  uuid: value("U"),
};

function parse(args: string[]) {
  const { values, positionals } = parseArgs({ args, options: FLAGS, strict: false });
  const flags = values as { [name in "all" | "fake" | "sloppy"]?: true } & {
    [name in "namespace" | "options" | "fstab"]?: string[];
  };
  return { flags, positionals };
}

/** mount.fuse runs us through a shell, which may still be there. */
function argumentsOfMount(pid = process.ppid, shells = 2): string[] | undefined {
  const status = readProcIfThere(`${pid}/status`);
  if (/^Name:\tmount$/m.test(status))
    return readProcIfThere(`${pid}/cmdline`).split("\0").slice(1, -1);
  const parent = Number(/^PPid:\t(\d+)/m.exec(status)?.[1]);
  return parent && shells > 0 ? argumentsOfMount(parent, shells - 1) : undefined;
}

function hasNofailInFstab(directory: string, files: string[] = []): boolean {
  const tables = files.flatMap((file) => ["--tab-file", file]);
  const query = ["--fstab", ...tables, "--options", "+nofail", "--mountpoint", directory];
  return spawnSync("findmnt", query, { stdio: "ignore" }).status === 0;
}

/** The command that does what mount(8) asks for, or nothing if there is nothing to do. */
export async function commandForMount(args: string[]): Promise<string[] | undefined> {
  const isLinked = /\/mount\.[^/]*$/.test(process.argv[1]!);
  const ofMount = argumentsOfMount();
  if (!ofMount && !isLinked) return ["mount", ...args];
  const [outer, inner] = [parse(ofMount ?? []).flags, parse(args)];
  const { all, fake, sloppy, namespace, fstab } = { ...outer, ...inner.flags };
  const [image, directory] = inner.positionals;
  if (!image || !directory) return ["mount", ...inner.positionals];
  if (namespace)
    throw new FsError("ENOTSUP", "mount -N cannot carry a mount's process along; use nsenter");
  const words = splitOptions(inner.flags.options ?? []).filter(
    (word) => !sloppy || isKnownOption(word),
  );
  const { remount, offset } = parseMountOptions(words.includes("remount") ? ["remount"] : words);
  if (fake) return undefined;
  if (!remount && !fs.existsSync(image)) {
    const isGiven = [...words, ...splitOptions(outer.options ?? [])].includes("nofail");
    if (isGiven || hasNofailInFstab(directory, fstab)) return undefined;
  }
  // mount(8) knows a mount by its source, which fsname=, an offset and blkdev each change.
  if (all && !remount && isMountedOn(image, offset, directory)) return undefined;
  return ["mount", "-o", words.join(","), "--", image, directory];
}
