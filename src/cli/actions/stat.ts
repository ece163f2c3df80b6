/** `pintosfs stat`, in the layout of GNU stat. */
import { Walk } from "../../api/walk.js";
import { FsError } from "../../device/errors.js";
import { deviceNumbers, PERMISSIONS, TYPE, typeOf } from "../../format/inode.js";
import { isoTime } from "../../tools/inspect/describe.js";
import type { ImageFlags } from "../images.js";
import { forEachOperand } from "../operands.js";
import { printLines } from "../output.js";
import { modeText } from "../text/listing.js";

interface StatFlags extends ImageFlags {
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

export function stat(
  operands: string[],
  { offset, dereference = false, format }: StatFlags,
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
