/**
 * The kernel's table of mounts. Reading it touches no mounted filesystem, so it is safe where a
 * mount is dead or hung.
 */
import { canMount, refuseUnlessCanMount } from "../can-mount.js";
import { readProcIfThere } from "./proc.js";

export const FILESYSTEM_TYPE = "fuse.pintosfs";
/** That of a mount whose source is a block device. The kernel tells it of sync and of umount. */
export const BLOCK_FILESYSTEM_TYPE = "fuseblk.pintosfs";

export interface MountEntry {
  id: number;
  /** The id of the mount that it stands on. */
  parent: number;
  /** Whether it shows the whole of its filesystem, as a bind mount of a subdirectory does not. */
  isWhole: boolean;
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
  if (!canMount) return [];
  const lines = readProcIfThere("self/mountinfo").split("\n").filter(Boolean);
  return lines.map((line) => {
    const fields = line.split(" ").map(unescapeField);
    const [type, source, options] = fields.slice(fields.indexOf("-", 6) + 1);
    return {
      id: Number(fields[0]),
      parent: Number(fields[1]),
      isWhole: fields[3] === "/",
      device: fields[2]!,
      directory: fields[4]!,
      type: type!,
      source: source!,
      readOnly: options!.split(",").includes("ro"),
      options: `${fields[5]},${options}`.split(","),
    };
  });
}

export function isWithin(path: string, directory: string): boolean {
  return directory === "/" || `${path}/`.startsWith(`${directory}/`);
}

/**
 * The mount that keeps a mount's path from leading to it, if there is one. The table's order does
 * not tell, since a mount that is moved keeps its place there.
 */
export function coverOf(mount: MountEntry, table = readMountTable()): MountEntry | undefined {
  let [on, above]: (MountEntry | undefined)[] = [mount, undefined];
  while (on && on !== above) {
    const [base, way] = [on.id, above ?? mount];
    // No lookup crosses a mount on top of the root directory.
    const cover = table.find(
      ({ id, parent, directory }) =>
        parent === base && id !== way.id && directory !== "/" && isWithin(way.directory, directory),
    );
    if (cover) return cover;
    const below: number = on.parent;
    [on, above] = [table.find(({ id }) => id === below), on];
  }
  return undefined;
}

/** The mount that a directory's real path leads to, if it is one. It throws off Linux. */
export function mountOn(directory: string): MountEntry | undefined {
  refuseUnlessCanMount();
  const table = readMountTable();
  return table.findLast((entry) => entry.directory === directory && !coverOf(entry, table));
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
