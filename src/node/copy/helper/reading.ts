/**
 * A tree of the host's that a helper reads ahead of the copy, in the copy's own order. Both count
 * the files, and each file is examined by whoever claims it first. Reading a file moves its access
 * time, so nobody reads one before its claimant has seen that time.
 */
import { errnoOf, FsError } from "../../../device/errors.js";
import { isDirectory, TYPE, typeOf } from "../../../format/inode.js";
import type { Xattr } from "../../../format/xattr-list.js";
import type { Thread } from "../../../threads/thread.js";
import { HostTree } from "../host-tree.js";
import { descend, type Metadata, type Place, SHORT_BYTES } from "../tree.js";
import { FILES_BEFORE_HELP, Helper } from "./helper.js";
import { LONGEST_BODY, type Parcel, type Ring } from "./ring.js";

/** The helper's part. It sends each file that it claims, or else closes the ring. */
export function* readAhead(ring: Ring, top: Buffer): Thread<void> {
  const tree = new HostTree();
  let count = 0;
  function* visit(place: Place): Thread<string[]> {
    if (ring.isClosed) return [];
    const number = ++count;
    const isOurs = ring.claim(number);
    const metadata = yield* tree.stat(place);
    if (!metadata) throw new FsError("ENOENT");
    const names = isDirectory(metadata) ? yield* tree.list(place) : [];
    if (!isOurs) return names;
    let body: Buffer | undefined;
    const isPlain = (yield* tree.xattrs(place)).length === 0;
    const isShort = typeOf(metadata) === TYPE.file && metadata.size < SHORT_BYTES;
    if (isDirectory(metadata)) body = Buffer.from(names.join("/"), "latin1");
    else if (isPlain && isShort && metadata.links === 1)
      body = yield* tree.readShort(place, metadata);
    if (body && body.length > LONGEST_BODY) body = undefined;
    const parcel = { number, isPlain, path: place.path, metadata, body };
    while (!ring.tryPut(parcel) && !ring.isClosed) ring.pause();
    return names;
  }
  try {
    yield* descend({ path: top }, visit);
  } catch (error) {
    // The copy will meet the same failure, and report it.
    if (!errnoOf(error)) throw error;
  } finally {
    ring.close();
  }
}

/** It serves one copy of the tree at `top`, and must be closed. */
export class ReadAheadTree extends HostTree {
  private count = 0;
  private helper: Helper | undefined;
  /** What the helper has sent for the place that was examined last. */
  private sent: { place: Place; parcel: Parcel } | undefined;
  /** Directories without attributes. The copy asks for those after all that a directory holds. */
  private readonly bare = new WeakSet<Place>();

  constructor(
    private readonly top: Buffer,
    private readonly script: string | undefined,
  ) {
    super();
  }

  close(): void {
    this.helper?.ring.close();
    this.helper = this.sent = undefined;
  }

  override *stat(place: Place, follow = false): Thread<Metadata | undefined> {
    const { helper } = this;
    const number = ++this.count;
    if (this.sent) helper!.ring.drop();
    this.sent = undefined;
    if (!helper || helper.ring.progress <= number) {
      const metadata = yield* super.stat(place, follow);
      if (number === FILES_BEFORE_HELP)
        this.helper = Helper.start(this.script, this.top, number + 1);
      if (!helper || helper.ring.claim(number)) return metadata;
    }
    const { ring } = helper;
    while (ring.isEmpty && !ring.isClosed && !helper.hasEnded) yield* helper.waitBriefly();
    const parcel = ring.peek();
    if (follow || !parcel?.path.equals(place.path)) {
      // The helper has failed, or the tree has changed and the two counts have parted.
      this.close();
      return yield* super.stat(place, follow);
    }
    this.sent = { place, parcel };
    if (parcel.isPlain && isDirectory(parcel.metadata)) this.bare.add(place);
    return parcel.metadata;
  }

  override *list(place: Place): Thread<string[]> {
    const body = this.bodyOf(place);
    if (!body) return yield* super.list(place);
    return body.length > 0 ? body.toString("latin1").split("/") : [];
  }

  override *readShort(place: Place, metadata: Metadata): Thread<Buffer | undefined> {
    return this.bodyOf(place) ?? (yield* super.readShort(place, metadata));
  }

  override *xattrs(place: Place): Thread<Xattr[]> {
    const isBare = this.sent?.place === place ? this.sent.parcel.isPlain : this.bare.has(place);
    return isBare ? [] : yield* super.xattrs(place);
  }

  private bodyOf(place: Place): Buffer | undefined {
    return this.sent?.place === place ? this.sent.parcel.body : undefined;
  }
}
