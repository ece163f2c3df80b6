/** `pintosfs cat`, `mkdir` and `rm`. */
import { UMASK } from "../api/arguments.js";
import { makeDirectories, removeTree } from "../api/tree.js";
import { existing, Walk } from "../api/walk.js";
import { isOrdinaryName } from "../format/directory-node.js";
import { isDirectory } from "../format/inode.js";
import { FsError, ignoring } from "../os/errors.js";
import { chunksIn } from "../tools/copy/tree.js";
import { forEachImagePath } from "./image-path.js";
import { write } from "./output.js";

export function cat(operands: string[]): Promise<void> {
  return forEachImagePath(operands, { verb: "read", readOnly: true }, (volume, path) =>
    Walk.run(volume, async (walk) => {
      const { number, size } = await walk.resolve(path, { follow: true });
      const read = (into: Buffer, position: number) => volume.files.read(number, position, into);
      for await (const { bytes } of chunksIn([[0, size]], read)) await write(bytes);
    }),
  );
}

export function mkdir(operands: string[], { parents }: { parents?: boolean }): Promise<void> {
  const mode = 0o777 & ~UMASK;
  return forEachImagePath(
    operands,
    { verb: "make the directory", readOnly: false },
    (volume, path) =>
      Walk.run<unknown>(volume, (walk) =>
        parents ? makeDirectories(walk, path, mode) : walk.mkdir(path, mode),
      ),
  );
}

export function rm(
  operands: string[],
  flags: { recursive?: boolean; R?: boolean; force?: boolean },
): Promise<void> {
  return forEachImagePath(operands, { verb: "remove", readOnly: false }, (volume, path) => {
    const removal = Walk.run(volume, async (walk) => {
      const found = await walk.find(path, { follow: false });
      if (isDirectory(existing(found)) && !flags.recursive && !flags.R) {
        throw new FsError(
          "EISDIR",
          "it is a directory; add -r to remove it with all that it holds",
        );
      }
      if (!isOrdinaryName(found.name))
        throw new FsError(
          "EINVAL",
          'the root, "." and ".." cannot be removed; name what is in them',
        );
      await removeTree(volume, found);
    });
    return flags.force ? removal.catch(ignoring("ENOENT")) : removal;
  });
}
