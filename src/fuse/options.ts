/** Mount options, as `-o` and fstab give them. */
import { FsError } from "../os/errors.js";

export interface MountOptions {
  readOnly: boolean;
  allowOther: boolean;
  suid: boolean;
  dev: boolean;
  exec: boolean;
  accessTimes: boolean;
  directIo: boolean;
  writebackCache: boolean;
}

const SWITCHES = new Map<string, Partial<MountOptions>>([
  ["ro", { readOnly: true }],
  ["rw", { readOnly: false }],
  ["allow_other", { allowOther: true }],
  ["suid", { suid: true }],
  ["nosuid", { suid: false }],
  ["dev", { dev: true }],
  ["nodev", { dev: false }],
  ["exec", { exec: true }],
  ["noexec", { exec: false }],
  ["relatime", { accessTimes: true }],
  ["atime", { accessTimes: true }],
  ["noatime", { accessTimes: false }],
  ["direct_io", { directIo: true }],
  ["writeback_cache", { writebackCache: true }],
]);

/** Options that are for mount(8) or systemd, or that ask for what we always do. */
const IGNORED = /^(defaults|async|(no)?auto|(no)?users?|owner|nofail|_netdev|default_permissions)$/;
const IGNORED_PREFIXES = /^(x-|comment=|user=)/;

/** The flags of `pintosfs mount` that fstab, which has no flags, gives as `name=value`. */
const SETTINGS = {
  driver: "driver",
  cache_size: "cacheSize",
  log_level: "logLevel",
  log_file: "logFile",
} as const;
export type Settings = Partial<Record<(typeof SETTINGS)[keyof typeof SETTINGS], string>>;

export function parseMountOptions(lists: string[]): { options: MountOptions; settings: Settings } {
  const options: MountOptions = {
    readOnly: false,
    allowOther: false,
    suid: false,
    dev: false,
    exec: true,
    accessTimes: true,
    directIo: false,
    writebackCache: false,
  };
  const settings: Settings = {};
  for (const word of lists.flatMap((list) => list.split(",")).map((word) => word.trim())) {
    const [, name = "", value] = /^([^=]*)=(.*)$/s.exec(word) ?? [];
    if (SWITCHES.has(word)) Object.assign(options, SWITCHES.get(word));
    else if (Object.hasOwn(SETTINGS, name))
      settings[SETTINGS[name as keyof typeof SETTINGS]] = value;
    else if (word !== "" && !IGNORED.test(word) && !IGNORED_PREFIXES.test(word)) {
      const known = [...SWITCHES.keys(), ...Object.keys(SETTINGS).map((key) => `${key}=`)];
      throw new FsError("EINVAL", `unknown mount option "${word}"; use ${known.join(", ")}`);
    }
  }
  if (options.directIo && options.writebackCache) {
    throw new FsError(
      "EINVAL",
      "direct_io bypasses the cache that writeback_cache fills; choose one",
    );
  }
  return { options, settings };
}

const MS = { ro: 1, nosuid: 2, nodev: 4, noexec: 8, noatime: 1024 };

function kernelSwitches({ readOnly, suid, dev, exec, accessTimes }: MountOptions) {
  const chosen = { ro: readOnly, nosuid: !suid, nodev: !dev, noexec: !exec, noatime: !accessTimes };
  return (Object.keys(MS) as (keyof typeof MS)[]).filter((name) => chosen[name]);
}

/** For mount(2). */
export function kernelFlags(options: MountOptions): number {
  return kernelSwitches(options).reduce((flags, name) => flags | MS[name], 0);
}

/** Without `default_permissions` the kernel would check no permission at all. */
export function accessOptions({ allowOther }: MountOptions): string[] {
  return ["default_permissions", ...(allowOther ? ["allow_other"] : [])];
}

/** For fusermount3 and libfuse, which default to nosuid and nodev. */
export function helperOptions(source: string, options: MountOptions): string[] {
  return [
    `fsname=${source.replace(/[\\,]/g, "\\$&")}`,
    "subtype=pintosfs",
    ...kernelSwitches(options),
    ...(options.suid ? ["suid"] : []),
    ...(options.dev ? ["dev"] : []),
    ...accessOptions(options),
  ];
}
