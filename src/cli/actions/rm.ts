/** `pintosfs rm`. */
import { removeTree } from "../../api/tree.js";
import { existing, Walk } from "../../api/walk.js";
import { FsError, ignoring } from "../../device/errors.js";
import { isOrdinaryName } from "../../format/directory-node.js";
import { isDirectory } from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import type { ImageFlags } from "../images.js";
import { forEachOperand } from "../operands.js";
import { printLines } from "../output.js";

interface RmFlags extends ImageFlags {
  recursive?: boolean;
  R?: boolean;
  force?: boolean;
  dir?: boolean;
  verbose?: boolean;
}

function* remove(walk: Walk, path: Buffer, flags: RmFlags): Thread<true> {
  const found = yield* walk.find(path, { follow: false });
  const inode = existing(found);
  if (
    isDirectory(inode) &&
    !flags.recursive &&
    !flags.R &&
    !(flags.dir && inode.entryCount === 0)
  ) {
    throw new FsError("EISDIR", "it is a directory; add -r to remove it with all that it holds");
  }
  if (!isOrdinaryName(found.name)) {
    throw new FsError("EINVAL", 'the root, "." and ".." cannot be removed; name what is in them');
  }
  yield* removeTree(walk, found);
  return true;
}

export function rm(operands: string[], flags: RmFlags): Promise<void> {
  return forEachOperand(
    operands,
    { verb: "remove", readOnly: false, offset: flags.offset },
    async (volume, path) => {
      const removal = Walk.run(volume, (walk) => remove(walk, path, flags));
      const isRemoved = await (flags.force ? removal.catch(ignoring("ENOENT")) : removal);
      if (isRemoved && flags.verbose)
        await printLines([`removed '${volume.disk.device.name}:${path}'`]);
    },
  );
}
