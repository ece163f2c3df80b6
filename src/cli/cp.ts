/** `pintosfs cp`: into an image, out of one, or between two. */
import { componentsOf, joinPath, SLASH } from "../api/walk.js";
import { formatSize } from "../core/sizes.js";
import { isOrdinaryName } from "../format/directory-node.js";
import { isDirectory } from "../format/inode.js";
import { FsError } from "../os/errors.js";
import { Copier } from "../tools/copy/copier.js";
import { HostTree } from "../tools/copy/host-tree.js";
import { ImageTree } from "../tools/copy/image-tree.js";
import type { Tree } from "../tools/copy/tree.js";
import { asImagePath, trying, withVolume } from "./image-path.js";
import { complain, withProgress } from "./output.js";

interface Side {
  tree: Tree;
  path: Buffer;
}

export function copyProgress(show: (line: () => string) => void) {
  return (files: number, bytes: number) =>
    show(() => `copied ${files} files, ${formatSize(bytes)}`);
}

/** Where cp(1) would put a source: inside the target if that is a directory, or else at it. */
async function destinationOf(
  source: Side,
  target: Side,
  flags: { isDirectory: boolean; isOneOfMany: boolean },
) {
  const existing = await target.tree.stat(target.path, true);
  if (existing && isDirectory(existing)) {
    const name = componentsOf(source.path).at(-1);
    return joinPath(target.path, name && isOrdinaryName(name) ? name : Buffer.from("."));
  }
  if (flags.isOneOfMany || (target.path.at(-1) === SLASH && !flags.isDirectory)) {
    throw new FsError(
      "ENOTDIR",
      `${target.tree.label(target.path)} is not a directory; make it first`,
    );
  }
  return target.path;
}

export async function cp(
  operands: string[],
  flags: { recursive?: boolean; R?: boolean; archive?: boolean },
) {
  const recursive = flags.recursive || flags.R || flags.archive;
  const sources = operands.slice(0, -1);
  const targetOperand = operands.at(-1)!;
  const into = asImagePath(targetOperand);
  if (sources.length === 0) throw new FsError("EINVAL", "cp needs a source and a target");
  if (!into && !sources.every(asImagePath)) {
    throw new FsError(
      "EINVAL",
      "neither side is in an image; write one as IMAGE:PATH, like disk.img:/notes",
    );
  }
  const host = new HostTree();
  const identityOf = async (image: string) =>
    (await host.stat(Buffer.from(image), true))?.identity ?? image;

  const copyOne = (source: Side, target: Side, images: Set<string>) =>
    trying("copy", source.tree.label(source.path), async () => {
      const metadata = await source.tree.stat(source.path, !recursive);
      if (!metadata) throw new FsError("ENOENT");
      if (images.has(metadata.identity)) throw new FsError("EINVAL", "it is the image itself");
      if (isDirectory(metadata) && !recursive)
        throw new FsError("EISDIR", "it is a directory; add -r");
      const to = await destinationOf(source, target, {
        isDirectory: isDirectory(metadata),
        isOneOfMany: sources.length > 1,
      });
      await withProgress((show) => {
        const options = { images, onError: complain, onProgress: copyProgress(show) };
        return new Copier(source.tree, target.tree, options).copy(source.path, to, !recursive);
      });
    });

  const copyAll = async (target: Side) => {
    const targetImages = into ? [await identityOf(into.image)] : [];
    for (const operand of sources) {
      const from = asImagePath(operand);
      const images = new Set(from ? [...targetImages, await identityOf(from.image)] : targetImages);
      if (!from) await copyOne({ tree: host, path: Buffer.from(operand) }, target, images);
      else if (into && images.size === 1)
        await copyOne({ tree: target.tree, path: from.path }, target, images);
      else
        await withVolume(from.image, true, (volume) =>
          copyOne({ tree: new ImageTree(volume), path: from.path }, target, images),
        );
    }
  };

  if (into)
    await withVolume(into.image, false, (volume) =>
      copyAll({ tree: new ImageTree(volume), path: into.path }),
    );
  else await copyAll({ tree: host, path: Buffer.from(targetOperand) });
}
