/** `pintosfs mkfs`. */
import type { Command } from "commander";
import { FsError } from "../../device/errors.js";
import { formatSize } from "../../encoding/sizes.js";
import type { MkfsOptions } from "../../node/mkfs/mkfs.js";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import { interruptibly } from "../interrupts.js";
import { copyProgress, printLines, warn, withProgress } from "../output.js";

async function mkfs(
  image: string,
  size: string | undefined,
  flags: MkfsOptions & ImageFlags & { quiet?: boolean },
) {
  const { mkfs: format } = await import("../../node/mkfs/mkfs.js");
  const { fs } = await import("../../host/fs.js");
  const { describeVolume } = await import("../../tools/inspect/describe.js");
  const { withVolume } = await import("../images.js");
  const { asImagePath } = await import("../operands.js");
  if (size !== undefined && flags.size !== undefined)
    throw new FsError("EINVAL", "the size is given twice; leave one out");
  const inside = flags.from && !fs.existsSync(flags.from) ? asImagePath(flags.from) : undefined;
  // To mkfs.ext4 a bare number in this place is KiB.
  const options: MkfsOptions = {
    size: size?.replace(/^\d+$/, "$&K"),
    ...flags,
    ...(inside && { from: inside.image, fromPath: inside.path }),
    onWarning: warn,
    withVolume: (from, offset, use) =>
      withVolume(from, { readOnly: true, offset: `${offset}` }, use),
  };
  await interruptibly((signal) =>
    withProgress((show) => format(image, { ...options, signal, onProgress: copyProgress(show) })),
  );
  if (flags.quiet) return;
  const made = await withVolume(image, { readOnly: true, offset: flags.offset }, async ({ disk }) =>
    describeVolume(disk),
  );
  await printLines([
    `${image}: ${formatSize(made.size)}, ${made.profile} profile, ` +
      `${formatSize(made.freeBlocks * made.blockSize)} free`,
  ]);
}

export function addMkfs(program: Command): void {
  const samples = [
    "mkfs disk.img 10G",
    "mkfs lab.img --profile pintos",
    "mkfs site.img --from ./public --size auto",
    "mkfs small.img --from disk.img --size auto",
    "mkfs monday.img --from disk.img:/.snapshots/monday",
  ];
  define(program, "mkfs <image> [size]", "format an image file or a block device", samples, ["-v"])
    .option(
      "-s, --size <size>",
      "such as 64M, 1.5G or auto (default: the target's, --from's, or the profile's)",
    )
    .option("--profile <name>", "standard (the default), or pintos for the course's numbers")
    .option("-L, --label <label>", "a name of up to 64 bytes")
    .option("-U, --uuid <uuid>", "with SOURCE_DATE_EPOCH, this makes the image reproducible")
    .option(
      "-d, --from <source>",
      "fill the volume from a directory, a tar archive, - for the input, or an image[:path]",
    )
    .option("--from-offset <size>", "where the volume starts in the image of --from")
    .option("--owner <uid:gid>", "give all that --from brings to this owner")
    .option("--root-owner [uid:gid]", "the owner of the root directory (default: you)")
    .option("-F, --force", "erase whatever the target holds")
    .option("-q, --quiet", "print nothing")
    .action(async (image, size, flags) => {
      if (flags.rootOwner === true)
        flags.rootOwner = `${process.getuid?.() ?? 0}:${process.getgid?.() ?? 0}`;
      await mkfs(image, size, flags);
    });
}
