/** The new volume as the target of a copy from another, which keeps all that `Original` tells. */

import type { Xattr } from "../../format/xattr-list.js";
import { awaiting, type Thread, yieldToEventLoop } from "../../threads/thread.js";
import { Copier, type CopyOptions } from "../copy/copier.js";
import { ImageTree } from "../copy/image-tree.js";
import type { Contents, Place } from "../copy/tree.js";
import type { Original, WholeMetadata } from "./original.js";

const LEVELS_PER_THREAD = 200;

function* onOwnStack(thread: Thread<void>): Thread<void> {
  yield* yieldToEventLoop();
  yield* thread;
}

/** A volume's tree can be deeper than one stack allows, so the deep parts get further threads. */
export class DeepCopier extends Copier {
  private depth = 0;

  constructor(
    private readonly original: Original,
    replica: ImageTree,
    options: CopyOptions,
  ) {
    super(original, replica, options);
  }

  override *copy(from: Place, to: Place, follow?: boolean, isNew?: boolean): Thread<void> {
    const copying = super.copy(from, to, follow, isNew);
    if (++this.depth % LEVELS_PER_THREAD !== 0) yield* copying;
    else yield* awaiting(this.original.volume.run(onOwnStack(copying)));
    this.depth--;
  }
}

export class Replica extends ImageTree {
  /** By inode number. */
  private readonly attributes = new Map<number, number>();

  override *make(place: Place, metadata: WholeMetadata, contents?: Contents, target?: Buffer) {
    yield* super.make(place, metadata, undefined, target);
    if (!contents) return;
    const { files, inodes } = this.volume;
    const { number } = yield* this.resolve(place);
    const size = yield* contents((position, bytes) => files.writeAll(number, position, bytes));
    if (size !== (yield* inodes.load(number)).size) yield* files.change(number, { size });
    for (const [start, end] of metadata.unwritten)
      yield* files.reserve(number, start, end - start, { keepSize: true });
  }

  /** Only for a file of which `WholeMetadata` tells no more than any copy keeps. */
  override *makeShort(place: Place, metadata: WholeMetadata, contents: Buffer): Thread<boolean> {
    if (metadata.attributes || metadata.unwritten.length > 0) return false;
    return yield* super.makeShort(place, metadata, contents);
  }

  override *setMetadata(place: Place, metadata: WholeMetadata, xattrs: Xattr[]): Thread<Xattr[]> {
    const { number } = yield* this.resolve(place);
    if (metadata.attributes) this.attributes.set(number, metadata.attributes);
    return yield* super.setMetadata(place, metadata, xattrs);
  }

  /** This comes last, since an immutable file can get neither a further name nor an owner. */
  *setAttributes(): Thread<void> {
    for (const [number, attributes] of this.attributes)
      yield* this.volume.files.change(number, { attributes });
  }
}
