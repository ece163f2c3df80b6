/**
 * A tree of the host's to which a helper writes short files beside the copy. The copy hands it as
 * many as its ring holds, and writes the others itself, so both threads stay busy.
 *
 * That happens only inside private directories. A directory gets its own mode and times after all
 * that it holds: the helper does that too, in its turn, or else the copy waits for the helper.
 */
import { isDirectory } from "../../../format/inode.js";
import type { Xattr } from "../../../format/xattr-list.js";
import type { Thread } from "../../../threads/thread.js";
import { HostTree } from "../host-tree.js";
import type { Place, Stamp } from "../tree.js";
import { Helper } from "./helper.js";

/** Starting a thread takes as long as copying a few hundred files. */
const FILES_BEFORE_HELP = 200;

/** It must be closed. */
export class HelpedTree extends HostTree {
  private count = 0;
  private helper: Helper | undefined;

  *close(): Thread<void> {
    if (this.helper) yield* this.helper.close();
  }

  override *writeShort(place: Place, metadata: Stamp, contents: Buffer, isInborn: boolean) {
    if (++this.count === FILES_BEFORE_HELP) this.helper = Helper.start();
    if (!this.hand(place, metadata, contents, isInborn))
      yield* super.writeShort(place, metadata, contents, isInborn);
  }

  override *setMetadata(place: Place, metadata: Stamp, xattrs: Xattr[]): Thread<Xattr[]> {
    if (this.helper && isDirectory(metadata)) {
      if (xattrs.length === 0 && this.hand(place, metadata, undefined, false)) return [];
      yield* this.helper.catchUp();
    }
    return yield* super.setMetadata(place, metadata, xattrs);
  }

  private hand(place: Place, metadata: Stamp, contents: Buffer | undefined, isInborn: boolean) {
    const { path, above } = place;
    const listener = above?.inborn && (contents ? above : place).onLateFailure;
    return listener && this.helper?.hand({ isInborn, path, metadata, contents }, listener);
  }
}
