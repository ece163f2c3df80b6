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
import type { Thread } from "../../../threads/thread.js";
import { HostTree } from "../host-tree.js";
import type { Metadata, Place } from "../tree.js";
import { type Failure, FILES_BEFORE_HELP, Helper } from "./helper.js";
import type { Ring } from "./ring.js";

/** Files leave this much of the ring to directories, which cannot go another way. */
const SPARE_BYTES = 1024 * 1024;
/** The copy looks for failures each time that it has handed over so many parcels. */
const PARCELS_PER_LOOK = 64;

/** The helper's part. */
export function* writeBehind(ring: Ring, report: (failure: Failure) => void): Thread<void> {
  const tree = new HostTree();
  ring.progress = 1;
  while (!ring.isClosed) {
    const parcel = ring.peek();
    if (!parcel) {
      ring.pause();
      continue;
    }
    const { number, isPlain, path, metadata, body } = parcel;
    try {
      if (body) yield* tree.writeShort({ path }, metadata, body, isPlain);
      else yield* tree.setMetadata({ path }, metadata, []);
    } catch (error) {
      report({ number, code: errnoOf(error) ?? "EIO", reason: reasonOf(error) });
    }
    ring.progress = number + 1;
    ring.drop();
  }
}

/** It must be closed. */
export class WriteBehindTree extends HostTree {
  private count = 0;
  private helper: Helper | undefined;
  private handedCount = 0;
  /** The places whose fate is not known yet, by the numbers of their parcels. */
  private readonly handed = new Map<number, Place>();

  constructor(private readonly script: string | undefined) {
    super();
  }

  *close(): Thread<void> {
    yield* this.catchUp();
    this.helper?.ring.close();
  }

  override *writeShort(place: Place, metadata: Metadata, body: Buffer, isInborn: boolean) {
    if (++this.count === FILES_BEFORE_HELP) this.helper = Helper.start(this.script);
    if (!this.hand(place, metadata, body, isInborn))
      yield* super.writeShort(place, metadata, body, isInborn);
  }

  override *setMetadata(place: Place, metadata: Metadata, xattrs: Xattr[]): Thread<Xattr[]> {
    if (isDirectory(metadata)) {
      if (xattrs.length === 0 && this.hand(place, metadata, undefined, false)) return [];
      yield* this.catchUp();
    }
    return yield* super.setMetadata(place, metadata, xattrs);
  }

  private hand(place: Place, given: Metadata, body: Buffer | undefined, isPlain: boolean): boolean {
    const { helper } = this;
    if (!helper?.ring.progress || helper.hasEnded || !place.onLateFailure) return false;
    const metadata = { ...given, identity: "" };
    const parcel = { number: this.handedCount + 1, isPlain, path: place.path, metadata, body };
    if (!helper.ring.tryPut(parcel, body ? SPARE_BYTES : 0)) return false;
    this.handed.set(++this.handedCount, place);
    if (this.handedCount % PARCELS_PER_LOOK === 0) this.hearOf(helper);
    return true;
  }

  /** Returns when the helper has done all that it was given. */
  private *catchUp(): Thread<void> {
    const { helper, handed } = this;
    if (!helper || handed.size === 0) return;
    while (!helper.ring.isEmpty && !helper.hasEnded) yield* helper.waitBriefly();
    this.hearOf(helper);
    for (const place of handed.values())
      place.onLateFailure!(new FsError("EIO", "the thread that was to write it has ended"));
    handed.clear();
  }

  private hearOf(helper: Helper): void {
    const { progress } = helper.ring;
    for (let failure = helper.nextFailure(); failure; failure = helper.nextFailure())
      this.handed.get(failure.number)!.onLateFailure!(new FsError(failure.code, failure.reason));
    for (const number of this.handed.keys()) {
      if (number >= progress) return;
      this.handed.delete(number);
    }
  }
}
