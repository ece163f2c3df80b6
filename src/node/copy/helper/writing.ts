/**
 * A tree of the host's to which a helper writes short files beside the copy. The copy hands it as
 * many as the ring holds, and writes the others itself, so both threads stay busy.
 *
 * That happens only inside private directories. A directory gets its own mode and times after all
 * that it holds: the helper does that too, in its turn, or else the copy waits for the helper.
 */
import { errnoOf, FsError, reasonOf } from "../../../device/errors.js";
import { isDirectory } from "../../../format/inode.js";
import type { Xattr } from "../../../format/xattr-list.js";
import { type Thread, yieldToEventLoop } from "../../../threads/thread.js";
import { HostTree } from "../host-tree.js";
import type { Metadata, Place } from "../tree.js";
import { type Failure, FILES_BEFORE_HELP, Helper } from "./helper.js";
import type { Ring } from "./ring.js";

/** Files leave this much of the ring to directories, which cannot go another way. */
const SPARE_BYTES = 1024 * 1024;

/** The helper's part. A file's tag says whether it will be born with its mode and its owner. */
export function* writeBehind(ring: Ring, report: (failure: Failure) => void): Thread<void> {
  const tree = new HostTree();
  ring.progress = 1;
  while (!ring.isClosed) {
    const parcel = ring.peek();
    if (!parcel) {
      ring.pause();
      continue;
    }
    const { tag, path, metadata, body } = parcel;
    try {
      if (body) yield* tree.writeShort(path, metadata, body, tag !== 0);
      else yield* tree.setMetadata({ path }, metadata, []);
    } catch (error) {
      report({
        path: Uint8Array.from(path),
        code: errnoOf(error) ?? "EIO",
        reason: reasonOf(error),
      });
    }
    ring.drop();
  }
}

/** It must be closed. */
export class WriteBehindTree extends HostTree {
  private count = 0;
  private helper: Helper | undefined;

  constructor(
    private readonly script: string | undefined,
    /** Hears, some time later, of each file that the helper could not write. */
    private readonly onError: (error: FsError) => void,
  ) {
    super();
  }

  *close(): Thread<void> {
    yield* this.catchUp();
    this.helper?.ring.close();
  }

  override *writeShort(path: Buffer, metadata: Metadata, body: Buffer, isInborn: boolean) {
    if (++this.count === FILES_BEFORE_HELP) this.helper = Helper.start(this.script);
    if (!this.hand(path, metadata, body, Number(isInborn), SPARE_BYTES))
      yield* super.writeShort(path, metadata, body, isInborn);
  }

  override *setMetadata(place: Place, metadata: Metadata, xattrs: Xattr[]): Thread<Xattr[]> {
    if (isDirectory(metadata) && this.helper) {
      const isPlain = place.above?.inborn && xattrs.length === 0;
      if (isPlain && this.hand(place.path, metadata, undefined, 0, 0)) return [];
      yield* this.catchUp();
    }
    return yield* super.setMetadata(place, metadata, xattrs);
  }

  private hand(
    path: Buffer,
    given: Metadata,
    body: Buffer | undefined,
    tag: number,
    spare: number,
  ) {
    const { helper } = this;
    if (!helper?.ring.progress || helper.hasEnded) return false;
    const { mode, uid, gid, size, rdev, links, atime, mtime } = given;
    const metadata = { mode, uid, gid, size, rdev, links, atime, mtime, identity: "" };
    return helper.ring.tryPut({ tag, path, metadata, body }, spare);
  }

  /** Returns when the helper has done all that it was given. */
  private *catchUp(): Thread<void> {
    const { helper } = this;
    if (!helper) return;
    while (!helper.ring.isEmpty && !helper.hasEnded) {
      helper.ring.pause();
      yield* yieldToEventLoop();
    }
    for (let failure = helper.nextFailure(); failure; failure = helper.nextFailure())
      this.fail(Buffer.from(failure.path), failure);
    for (let left = helper.ring.peek(); left; left = helper.ring.peek()) {
      this.fail(left.path, { code: "EIO", reason: "the thread that wrote it has ended" });
      helper.ring.drop();
    }
  }

  private fail(path: Buffer, { code, reason }: Omit<Failure, "path">): void {
    this.onError(new FsError(code, `cannot copy to ${this.label(path)}: ${reason}`));
  }
}
