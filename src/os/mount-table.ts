/**
 * The kernel's table of mounts. Reading it touches no mounted filesystem, so it is safe where a
 * mount is dead or hung.
 */
import { fs } from "./fs.js";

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
  if (!fs.existsSync("/proc/self/mountinfo")) return [];
  const lines = fs.readFileSync("/proc/self/mountinfo", "utf8").split("\n").filter(Boolean);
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

/** How the table shows a volume that starts some way into its image. */
export function sourceName(image: string, offset: number): string {
  return offset > 0 ? `${image}@${offset}` : image;
}
