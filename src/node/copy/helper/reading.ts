/**
 * A tree of the host's that a helper reads ahead of the copy, in the copy's own order. Both count
 * the files. The copy never waits: what the helper has not sent, for any reason, it reads itself.
 */
import { errnoOf } from "../../../device/errors.js";
import { isDirectory, TYPE, typeOf } from "../../../format/inode.js";
import type { Xattr } from "../../../format/xattr-list.js";
import type { Thread } from "../../../threads/thread.js";
import { HostTree } from "../host-tree.js";
import { descend, type Metadata, type Place, SHORT_BYTES } from "../tree.js";
import { FILES_BEFORE_HELP, Helper } from "./helper.js";
import { LONGEST_BODY, type Parcel, type Ring } from "./ring.js";

/** The helper's part. It sends only files without extended attributes, each under its count. */
export function* readAhead(ring: Ring, top: Buffer): Thread<void> {
  const tree = new HostTree();
  let count = 0;
  function* visit(place: Place): Thread<string[]> {
    const tag = ++count;
    const metadata = ring.isClosed ? undefined : yield* tree.stat(place);
    if (!metadata) return [];
    const names = isDirectory(metadata) ? yield* tree.list(place) : [];
    if (tag <= ring.progress || (yield* tree.xattrs(place)).length > 0) return names;
    let body = isDirectory(metadata) ? Buffer.from(names.join("/"), "latin1") : undefined;
    if (typeOf(metadata) === TYPE.file && metadata.size < SHORT_BYTES && metadata.links === 1)
      body = (yield* tree.readShort(place, metadata)) as typeof body;
    if (body && body.length > LONGEST_BODY) return names;
    while (!ring.tryPut({ tag, path: place.path, metadata, body }) && !ring.isClosed) ring.pause();
    return names;
  }
  try {
    yield* descend({ path: top }, visit);
  } catch (error) {
    // The copy will meet the same failure, and report it.
    if (!errnoOf(error)) throw error;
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
    const parcel = follow ? undefined : this.next(place.path);
    this.sent = parcel && { place, parcel };
    if (!parcel) return yield* super.stat(place, follow);
    if (isDirectory(parcel.metadata)) this.bare.add(place);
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
    return this.sent?.place === place || this.bare.has(place) ? [] : yield* super.xattrs(place);
  }

  private bodyOf(place: Place): Buffer | undefined {
    return this.sent?.place === place ? this.sent.parcel.body : undefined;
  }

  private next(path: Buffer): Parcel | undefined {
    if (++this.count === FILES_BEFORE_HELP) this.helper = Helper.start(this.script, this.top);
    const ring = this.helper?.ring;
    if (!ring) return undefined;
    ring.progress = this.count;
    if (this.sent) ring.drop();
    let parcel = ring.peek();
    for (; parcel && parcel.tag < this.count; parcel = ring.peek()) ring.drop();
    if (parcel?.tag !== this.count) return undefined;
    if (parcel.path.equals(path)) return parcel;
    // The tree has changed, and the two counts have parted.
    this.close();
    return undefined;
  }
}
