/**
 * The kernel's table of mounts, and its list of loop devices. Reading them touches no mounted
 * filesystem, so it is safe where a mount is dead or hung.
 */
import { existsSync, readdirSync, readFileSync } from "node:fs";

export const FILESYSTEM_TYPE = "fuse.pintosfs";

export interface MountEntry {
  /** The device number, as "major:minor". */
  device: string;
  directory: string;
  type: string;
  source: string;
  readOnly: boolean;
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
    };
  });
}

/** The topmost mount on a directory, given by its real path. */
export function mountOn(directory: string): MountEntry | undefined {
  return readMountTable().findLast((entry) => entry.directory === directory);
}

/** A mount of an image or device, given by its real path. */
export function mountOf(source: string): MountEntry | undefined {
  return readMountTable().find((entry) => entry.source === source);
}

/** The loop device that a file backs, given by its real path. */
export function loopDeviceOf(file: string): string | undefined {
  if (!existsSync("/sys/block")) return undefined;
  const name = readdirSync("/sys/block").find((device) => {
    try {
      return readFileSync(`/sys/block/${device}/loop/backing_file`, "utf8") === `${file}\n`;
    } catch {
      return false;
    }
  });
  return name && `/dev/${name}`;
}
