/** `pintosfs stat`, `df` and `du`, in the layouts of GNU's. */

import { sortedEntries, Visited } from "../api/tree.js";
import { joinPath, Walk } from "../api/walk.js";
import { usageOf } from "../core/space.js";
import type { Volume } from "../core/volume.js";
import { FsError } from "../device/errors.js";
import {
  deviceNumbers,
  type Inode,
  isDirectory,
  PERMISSIONS,
  TYPE,
  typeOf,
} from "../format/inode.js";
import { isoTime } from "../tools/inspect/describe.js";
import type { ImageFlags } from "./images.js";
import { forEachOperand } from "./operands.js";
import { printable, printLines, tableLines, write } from "./output.js";
import { humanSize, modeText } from "./text/listing.js";

interface Flags extends ImageFlags {
  humanReadable?: boolean;
  inodes?: boolean;
  summarize?: boolean;
  all?: boolean;
  total?: boolean;
  bytes?: boolean;
  maxDepth?: string;
  dereference?: boolean;
  format?: string;
}

const TYPE_NAMES = {
  [TYPE.file]: "regular file",
  [TYPE.directory]: "directory",
  [TYPE.symlink]: "symbolic link",
  [TYPE.fifo]: "fifo",
  [TYPE.socket]: "socket",
  [TYPE.characterDevice]: "character special file",
  [TYPE.blockDevice]: "block special file",
};
const STAT_LAYOUT = [
  "  File: %N",
  "  Size: %s  Blocks: %b  IO Block: %o  %F",
  " Inode: %i  Links: %h",
  "Access: (%04a/%A)  Uid: %u  Gid: %g",
  "Access: %x",
  "Modify: %y",
  "Change: %z",
  " Birth: %w",
];

const amount = (bytes: number, { humanReadable }: Flags) =>
  humanReadable ? humanSize(bytes) : Math.ceil(bytes / 1024);

export function stat(
  operands: string[],
  { offset, dereference = false, format }: Flags,
): Promise<void> {
  return forEachOperand(
    operands,
    { verb: "examine", readOnly: true, offset },
    async (volume, path) => {
      const inode = await Walk.run(volume, (walk) => walk.resolve(path, { follow: dereference }));
      const { atime, mtime, ctime, birthtime } = inode;
      const target =
        typeOf(inode) === TYPE.symlink
          ? ` -> ${await volume.run(volume.files.readLink(inode.number))}`
          : "";
      const [major, minor] = deviceNumbers(inode);
      const values: Record<string, unknown> = {
        ...{
          n: path,
          N: path + target,
          s: inode.size,
          b: volume.sectorsOf(inode),
          B: 512,
          o: volume.disk.shape.blockSize,
        },
        ...{
          F:
            typeOf(inode) === TYPE.file && inode.size === 0
              ? "regular empty file"
              : TYPE_NAMES[typeOf(inode)],
          i: inode.number,
          h: inode.links,
          u: inode.uid,
          g: inode.gid,
        },
        ...{
          a: (inode.mode & PERMISSIONS).toString(8),
          A: modeText(inode.mode),
          f: inode.mode.toString(16),
        },
        ...{ x: isoTime(atime), y: isoTime(mtime), z: isoTime(ctime), w: isoTime(birthtime) },
        ...{
          X: atime.sec,
          Y: mtime.sec,
          Z: ctime.sec,
          W: birthtime.sec,
          t: major.toString(16),
          T: minor.toString(16),
          "%": "%",
        },
      };
      const fill = (line: string) =>
        line.replace(/%(0?\d*)(.)/g, (_, width, letter) => {
          if (letter in values)
            return `${values[letter]}`.padStart(Number(width), width[0] === "0" ? "0" : " ");
          throw new FsError(
            "EINVAL",
            `there is no %${letter}; use one of ${Object.keys(values).join(" ")}`,
          );
        });
      const device = inode.rdev ? [`Device: ${major},${minor}`] : [];
      await printLines((format === undefined ? [...STAT_LAYOUT, ...device] : [format]).map(fill));
    },
  );
}

export async function df(operands: string[], flags: Flags): Promise<void> {
  const size = flags.humanReadable ? ["Size", "Used", "Avail"] : ["1K-blocks", "Used", "Available"];
  const rows: unknown[][] = [
    ["Filesystem", ...(flags.inodes ? ["Inodes", "IUsed", "IFree", "IUse%"] : [...size, "Use%"])],
  ];
  await forEachOperand(
    operands,
    { verb: "measure", readOnly: true, offset: flags.offset },
    async (volume) => {
      const { bsize, blocks, bfree, bavail, files, ffree } = await volume.run(usageOf(volume.disk));
      const counts = flags.inodes
        ? [files, files - ffree, ffree]
        : [blocks, blocks - bfree, bavail];
      const [, used = 0, left = 0] = counts;
      const cells = flags.inodes ? counts : counts.map((count) => amount(count * bsize, flags));
      rows.push([volume.disk.device.name, ...cells, `${Math.ceil((100 * used) / (used + left))}%`]);
    },
  );
  const width = Math.max(...rows.map(([name]) => `${name}`.length));
  if (rows.length > 1)
    await printLines(tableLines(rows.map(([name, ...rest]) => [`${name}`.padEnd(width), ...rest])));
}

/** A file with several names counts once. */
async function measure(
  volume: Volume,
  path: Buffer,
  inode: Inode,
  depth: number,
  flags: Flags,
  seen: Visited,
) {
  if ((isDirectory(inode) || inode.links > 1) && !seen.isNew(inode)) return 0;
  let bytes = flags.bytes ? inode.size : volume.sectorsOf(inode) * 512;
  for (const { name, target } of isDirectory(inode)
    ? await volume.run(sortedEntries(volume, inode.number))
    : []) {
    bytes += await measure(
      volume,
      joinPath(path, name),
      await volume.run(volume.inodes.load(target)),
      depth + 1,
      flags,
      seen,
    );
  }
  const deepest = flags.summarize ? 0 : Number(flags.maxDepth ?? Number.POSITIVE_INFINITY);
  if (depth === 0 || (depth <= deepest && (flags.all || isDirectory(inode))))
    await printUse(bytes, `${path}`, flags);
  return bytes;
}

async function printUse(bytes: number, path: string, flags: Flags): Promise<void> {
  await write(
    `${flags.bytes && !flags.humanReadable ? bytes : amount(bytes, flags)}\t${printable(path)}\n`,
  );
}

export async function du(operands: string[], flags: Flags): Promise<void> {
  if (!/^\d*$/.test(flags.maxDepth ?? ""))
    throw new FsError("EINVAL", `"${flags.maxDepth}" is no depth; give a number`);
  let total = 0;
  await forEachOperand(
    operands,
    { verb: "measure", readOnly: true, offset: flags.offset },
    async (volume, path) => {
      const inode = await Walk.run(volume, (walk) => walk.resolve(path, { follow: false }));
      total += await measure(volume, path, inode, 0, flags, new Visited());
    },
  );
  if (flags.total) await printUse(total, "total", flags);
}
