/** `pintosfs du`, in the layout of GNU du. */
import { sortedEntries, Visited } from "../../api/tree.js";
import { joinPath, Walk } from "../../api/walk.js";
import type { Volume } from "../../core/volume.js";
import { FsError } from "../../device/errors.js";
import { printable } from "../../encoding/printable.js";
import { type Inode, isDirectory } from "../../format/inode.js";
import type { ImageFlags } from "../images.js";
import { forEachOperand } from "../operands.js";
import { write } from "../output.js";
import { spaceText } from "../text/listing.js";

interface DuFlags extends ImageFlags {
  humanReadable?: boolean;
  summarize?: boolean;
  all?: boolean;
  total?: boolean;
  bytes?: boolean;
  maxDepth?: string;
}

/** A file with several names counts once. */
async function measure(
  volume: Volume,
  path: Buffer,
  inode: Inode,
  depth: number,
  flags: DuFlags,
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

async function printUse(bytes: number, path: string, flags: DuFlags): Promise<void> {
  const size = flags.bytes && !flags.humanReadable ? bytes : spaceText(bytes, flags);
  await write(`${size}\t${printable(path)}\n`);
}

export async function du(operands: string[], flags: DuFlags): Promise<void> {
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
