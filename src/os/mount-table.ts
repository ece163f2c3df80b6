/**
 * The kernel's table of mounts, and its list of loop devices. Reading them touches no mounted
 * filesystem, so it is safe where a mount is dead or hung.
 */
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { basename } from "node:path";

export const FILESYSTEM_TYPE = "fuse.pintosfs";
/** That of a mount whose source is a block device. The kernel tells it of sync and of umount. */
export const BLOCK_FILESYSTEM_TYPE = "fuseblk.pintosfs";

export interface MountEntry {
  /** The device number, as "major:minor". */
  device: string;
  directory: string;
  type: string;
  source: string;
  readOnly: boolean;
  /** Those of the mount, and those of its filesystem. */
  options: string[];
}

function unescapeField(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal) =>
    String.fromCharCode(Number.parseInt(octal, 8)),
  );
}

export function readMountTable(): MountEntry[] {
  if (!existsSync("/proc/self/mountinfo")) return [];
  const lines = readFileSync("/proc/self/mountinfo", "utf8").split("\n").filter(Boolean);
  return lines.map((line) => {
    const fields = line.split(" ").map(unescapeField);
    const [type, source, options] = fields.slice(fields.indexOf("-", 6) + 1);
    return {
      device: fields[2]!,
      directory: fields[4]!,
      type: type!,
      source: source!,
      readOnly: options!.split(",").includes("ro"),
      options: `${fields[5]},${options}`.split(","),
    };
  });
}

/** The topmost mount on a directory, given by its real path. */
export function mountOn(directory: string): MountEntry | undefined {
  return readMountTable().findLast((entry) => entry.directory === directory);
}

export function isOurs(
  mount: MountEntry | undefined,
): mount is MountEntry & { type: `${string}.pintosfs` } {
  return mount?.type === FILESYSTEM_TYPE || mount?.type === BLOCK_FILESYSTEM_TYPE;
}

function loopSetting(device: string, name: string): string | undefined {
  try {
    return readFileSync(`/sys/block/${basename(device)}/loop/${name}`, "utf8").slice(0, -1);
  } catch {
    return undefined;
  }
}

/** How the table shows a volume that starts some way into its image. */
export function sourceName(image: string, offset: number): string {
  return offset > 0 ? `${image}@${offset}` : image;
}

/** The volumes that a mount may be of, by `sourceName`: its source, or what lies behind that. */
export function sourcesOf({ source }: MountEntry): string[] {
  const file = source.startsWith("/dev/loop") ? loopSetting(source, "backing_file") : undefined;
  return file ? [source, sourceName(file, Number(loopSetting(source, "offset")))] : [source];
}

/** A mount of an image or device, given by its real path; with no offset, of any volume in it. */
export function mountOf(image: string, offset?: number): MountEntry | undefined {
  const matches = (source: string) =>
    offset
      ? source === sourceName(image, offset)
      : source === image || source.replace(/@\d+$/, "") === image;
  return readMountTable().find((entry) => sourcesOf(entry).some(matches));
}

/** The loop device that a file backs, given by its real path. */
export function loopDeviceOf(file: string): string | undefined {
  if (!existsSync("/sys/block")) return undefined;
  const name = readdirSync("/sys/block").find(
    (device) => loopSetting(device, "backing_file") === file,
  );
  return name && `/dev/${name}`;
}
