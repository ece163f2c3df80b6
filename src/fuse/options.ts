/** Mount options, as `-o` and fstab give them. Each is honoured, or refused by its name. */

import { FsError } from "../device/errors.js";
import { parseOffset, parseSize } from "../encoding/sizes.js";

const DEFAULTS = {
  readOnly: false,
  ignoresLog: false,
  allowOther: false,
  allowRoot: false,
  suid: false,
  dev: false,
  exec: true,
  followsLinks: true,
  accessTimes: "relative" as "never" | "relative" | "always",
  directoryAccessTimes: true,
  lazyTimes: false,
  sync: false,
  dirsync: false,
  silent: false,
  inodeVersions: false,
  directIo: false,
  writebackCache: false,
  acls: true,
  discard: false,
  blockDevice: false,
  autoUnmount: false,
  remount: false,
  offset: 0,
  uid: undefined as number | undefined,
  gid: undefined as number | undefined,
  umask: undefined as number | undefined,
  fsname: undefined as string | undefined,
  /** The options of SELinux, which the kernel carries out. */
  contexts: undefined as string | undefined,
  maxRead: undefined as number | undefined,
  maxWrite: undefined as number | undefined,
  entrySeconds: undefined as number | undefined,
  attributeSeconds: undefined as number | undefined,
  negativeSeconds: undefined as number | undefined,
  /** The flags of `pintosfs mount`, which fstab can give only as options. */
  driver: undefined as string | undefined,
  cacheSize: undefined as string | undefined,
  logLevel: undefined as string | undefined,
  logFile: undefined as string | undefined,
};
export type MountOptions = typeof DEFAULTS;

function pair(
  on: string,
  off: string,
  name: keyof MountOptions,
): Record<string, Partial<MountOptions>> {
  return { [on]: { [name]: true }, [off]: { [name]: false } };
}

const SWITCHES: Record<string, Partial<MountOptions>> = {
  ...pair("ro", "rw", "readOnly"),
  ...pair("suid", "nosuid", "suid"),
  ...pair("dev", "nodev", "dev"),
  ...pair("exec", "noexec", "exec"),
  ...pair("symfollow", "nosymfollow", "followsLinks"),
  ...pair("diratime", "nodiratime", "directoryAccessTimes"),
  ...pair("lazytime", "nolazytime", "lazyTimes"),
  ...pair("sync", "async", "sync"),
  ...pair("silent", "loud", "silent"),
  ...pair("iversion", "noiversion", "inodeVersions"),
  ...pair("acl", "noacl", "acls"),
  ...pair("discard", "nodiscard", "discard"),
  relatime: { accessTimes: "relative" },
  atime: { accessTimes: "relative" },
  nostrictatime: { accessTimes: "relative" },
  norelatime: { accessTimes: "relative" },
  strictatime: { accessTimes: "always" },
  noatime: { accessTimes: "never" },
  norecovery: { ignoresLog: true },
  noload: { ignoresLog: true },
  dirsync: { dirsync: true },
  allow_other: { allowOther: true },
  allow_root: { allowRoot: true },
  auto_unmount: { autoUnmount: true },
  direct_io: { directIo: true },
  writeback_cache: { writebackCache: true },
  blkdev: { blockDevice: true },
  remount: { remount: true },
  debug: { logLevel: "debug" },
};

function numberLike(pattern: RegExp, example: string, radix = 10) {
  return (text: string): number => {
    const value = radix === 10 ? Number(text) : Number.parseInt(text, radix);
    if (pattern.test(text) && value < 2 ** 32 - 1) return value;
    throw new FsError("EINVAL", `"${text}" is not a number like ${example}`);
  };
}
const [id, seconds] = [numberLike(/^\d+$/, "1000"), numberLike(/^\d+(\.\d*)?$/, "1.5")];

const VALUES: Record<string, [keyof MountOptions, (text: string) => unknown]> = {
  offset: ["offset", parseOffset],
  // mount(8) keeps offset= for a loop device of its own.
  volume_offset: ["offset", parseOffset],
  uid: ["uid", id],
  gid: ["gid", id],
  umask: ["umask", numberLike(/^0?[0-7]{1,3}$/, "022", 8)],
  fsname: ["fsname", String],
  max_read: ["maxRead", parseSize],
  max_write: ["maxWrite", parseSize],
  entry_timeout: ["entrySeconds", seconds],
  attr_timeout: ["attributeSeconds", seconds],
  negative_timeout: ["negativeSeconds", seconds],
  driver: ["driver", String],
  cache_size: ["cacheSize", String],
  log_level: ["logLevel", String],
  log_file: ["logFile", String],
};

/** Options that mount(8) or systemd carries out itself. */
const FOR_OTHERS =
  /^(defaults|(no)?(auto|users?)|owner|group|nofail|_netdev|[xX]-.*|(comment|user|u?helper)=.*)$/s;
/** Options that ask for what every mount does. */
const ALWAYS_SO = [
  "default_permissions",
  "nonempty",
  "use_ino",
  "big_writes",
  "kernel_cache",
  "user_xattr",
  "nomand",
  "errors=remount-ro",
  "subtype=pintosfs",
];
/** What the mount table adds, and mount(8) hands back for a remount. */
const FROM_THE_TABLE = /^((user_id|group_id|blksize)=\d+|seclabel)$/;
const CONTEXT = /^(fs|def|root)?context=/;

/** The name may be spelled as its flag is, with hyphens. */
function nameAndValue(word: string): [name: string, value: string] {
  const [, name = "", value = ""] = /^([^=]*)=(.*)$/s.exec(word) ?? [];
  return [name.replaceAll("-", "_"), value];
}

export function isKnownOption(word: string): boolean {
  return (
    Object.hasOwn(SWITCHES, word) ||
    Object.hasOwn(VALUES, nameAndValue(word)[0]) ||
    ALWAYS_SO.includes(word) ||
    FOR_OTHERS.test(word) ||
    CONTEXT.test(word)
  );
}

/** A comma between double quotes belongs to its option. */
export function splitOptions(lists: string[]): string[] {
  const words = lists.flatMap((list) => list.match(/(?:="[^"]*"|[^,])+/g) ?? []);
  return words.map((word) => word.trim()).filter(Boolean);
}

function apply(options: MountOptions, word: string, isRemount: boolean): void {
  const [name, value] = nameAndValue(word);
  if (Object.hasOwn(SWITCHES, word)) Object.assign(options, SWITCHES[word]);
  else if (Object.hasOwn(VALUES, name)) {
    const [field, parse] = VALUES[name]!;
    try {
      Object.assign(options, { [field]: parse(value) });
    } catch (error) {
      throw new FsError("EINVAL", `mount option "${name}": ${(error as Error).message}`);
    }
  } else if (CONTEXT.test(word)) {
    if (!isRemount) options.contexts = options.contexts ? `${options.contexts},${word}` : word;
  } else if (!isKnownOption(word) && !(isRemount && FROM_THE_TABLE.test(word))) {
    const known = [...Object.keys(SWITCHES), ...Object.keys(VALUES).map((key) => `${key}=`)];
    throw new FsError("EINVAL", `unknown mount option "${word}"; use ${known.join(", ")}`);
  }
}

/** A remount starts from the options that the mount has. */
export function parseMountOptions(lists: string[], from: MountOptions = DEFAULTS): MountOptions {
  const options = { ...from };
  const words = splitOptions(lists);
  for (const word of words) apply(options, word, words.includes("remount"));
  if (options.ignoresLog && !options.readOnly && (!options.remount || from !== DEFAULTS)) {
    throw new FsError(
      "EINVAL",
      "norecovery hides the latest commits, which writing would destroy; use it only with ro",
    );
  }
  if (options.directIo && options.writebackCache) {
    throw new FsError(
      "EINVAL",
      "direct_io bypasses the cache that writeback_cache fills; choose one",
    );
  }
  if (options.allowOther && options.allowRoot && !options.remount) {
    throw new FsError("EINVAL", "allow_other lets in more users than allow_root does; choose one");
  }
  return options;
}

/** The name of the option that sets a field. */
export function optionNamed(field: keyof MountOptions): string {
  const named = Object.keys(SWITCHES).find((name) => field in SWITCHES[name]!);
  return Object.keys(VALUES).find((name) => VALUES[name]![0] === field) ?? named ?? field;
}

/** For each flag of mount(2): its bit, and when it is set. */
const FLAGS: Record<string, [bit: number, isSet: (options: MountOptions) => boolean]> = {
  ro: [1, (options) => options.readOnly],
  nosuid: [2, (options) => !options.suid],
  nodev: [4, (options) => !options.dev],
  noexec: [8, (options) => !options.exec],
  sync: [16, (options) => options.sync],
  remount: [32, (options) => options.remount],
  dirsync: [128, (options) => options.dirsync],
  nosymfollow: [256, (options) => !options.followsLinks],
  noatime: [1024, (options) => options.accessTimes === "never"],
  nodiratime: [2048, (options) => !options.directoryAccessTimes],
  silent: [1 << 15, (options) => options.silent],
  relatime: [1 << 21, (options) => options.accessTimes === "relative"],
  iversion: [1 << 23, (options) => options.inodeVersions],
  strictatime: [1 << 24, (options) => options.accessTimes === "always"],
  lazytime: [1 << 25, (options) => options.lazyTimes],
};
/** We carry these out ourselves, and older helpers do not know them. */
const NOT_FOR_HELPERS = ["nodiratime", "silent", "relatime", "strictatime", "lazytime", "iversion"];

const flagsSet = (options: MountOptions) =>
  Object.keys(FLAGS).filter((name) => FLAGS[name]![1](options));

export function kernelFlags(options: MountOptions): number {
  return flagsSet(options).reduce((flags, name) => flags | FLAGS[name]![0], 0);
}

/** Without `default_permissions` the kernel would check no permission at all. */
export function fuseOptions(options: MountOptions): string[] {
  const { allowOther, allowRoot, maxRead, contexts } = options;
  return [
    "default_permissions",
    ...(allowOther || allowRoot ? ["allow_other"] : []),
    ...(maxRead === undefined ? [] : [`max_read=${maxRead}`]),
    ...(contexts ? [contexts] : []),
  ];
}

/** For fusermount3 and libfuse, which default to nosuid and nodev. */
export function helperOptions(source: string, options: MountOptions): string[] {
  return [
    `fsname=${source.replace(/[\\,]/g, "\\$&")}`,
    "subtype=pintosfs",
    ...flagsSet(options).filter((name) => !NOT_FOR_HELPERS.includes(name)),
    ...(options.suid ? ["suid"] : []),
    ...(options.dev ? ["dev"] : []),
    ...(options.autoUnmount ? ["auto_unmount"] : []),
    ...fuseOptions(options),
  ];
}

/** What `pintosfs mount` was asked to do. */
export interface MountArguments {
  image: string;
  directory: string;
  /** Lists of options, with the flags that stand for one among them. */
  options: string[];
  flags: {
    driver?: string;
    cacheSize?: string;
    logLevel?: string;
    logFile?: string;
    foreground?: boolean;
  };
}
