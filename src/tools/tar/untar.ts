/** Unpacks a tar archive into a volume. Paths are walked inside the volume, so none leads out. */
import { pipeline, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { UMASK } from "../../api/node/arguments.js";
import { makeDirectories } from "../../api/tree.js";
import { componentsOf, joinPath, Walk } from "../../api/walk.js";
import { isZero } from "../../device/device.js";
import { DOT, DOT_DOT } from "../../format/directory-node.js";
import { isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { errnoOf, FsError, reasonOf } from "../../os/errors.js";
import type { Thread } from "../../threads/thread.js";
import { type CopyOptions, Placer } from "../copy/copier.js";
import type { ImageTree } from "../copy/image-tree.js";
import { Input } from "../copy/streams.js";
import { CHUNK_BYTES, type Pour } from "../copy/tree.js";
import { malformed, xattrsIn } from "./pax.js";
import { type Member, TarReader } from "./reader.js";

const GZIP = Buffer.of(0x1f, 0x8b);
const ROOT = Buffer.from("/");
const GROUP_RIGHTS = 0o070;

async function* unzipped(stream: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const chunks = stream[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  for (let next = await chunks.next(); !next.done; next = await chunks.next()) {
    head = Buffer.concat([head, next.value]);
    if (head.length >= GZIP.length) break;
  }
  async function* whole() {
    yield head;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  try {
    const isZipped = head.subarray(0, GZIP.length).equals(GZIP);
    yield* isZipped
      ? pipeline(Readable.from(whole()), createGunzip({ chunkSize: CHUNK_BYTES }), () => {})
      : whole();
  } catch (error) {
    throw /^Z_/.test((error as { code: string }).code) ? malformed(reasonOf(error)) : error;
  }
}

function namesOf(path: Buffer): Buffer[] {
  const names = componentsOf(path).filter((name) => !name.equals(DOT));
  if (!names.some((name) => name.equals(DOT_DOT))) return names;
  throw new FsError(
    "EINVAL",
    'a ".." could lead out of the target; make the archive again without it',
  );
}

class Unpacker {
  /** They get their times, and their default access lists, when all that they hold is in. */
  private readonly directories: (() => Thread<void>)[] = [];
  private readonly placer: Placer;
  private knownParent: Buffer = ROOT;

  constructor(
    private readonly tree: ImageTree,
    private readonly reader: TarReader,
    private readonly options: CopyOptions,
  ) {
    this.placer = new Placer(tree, options);
  }

  *unpack(member: Member): Thread<void> {
    const { tree, placer } = this;
    const { metadata, link } = member;
    const names = namesOf(member.path);
    const place = { path: names.reduce(joinPath, ROOT) };
    yield* this.makeParent(names.slice(0, -1).reduce(joinPath, ROOT));
    const { xattrs, unread } = xattrsIn(member.records);
    for (const key of unread)
      this.options.onWarning(
        `could not carry ${key} of ${member.path}, which names an unknown user or group`,
      );
    if (unread.includes("SCHILY.acl.access")) metadata.mode &= ~GROUP_RIGHTS;
    const existing = yield* tree.stat({ ...place });
    const type = typeOf(metadata);
    if (type === TYPE.directory) {
      if (existing && !isDirectory(existing)) yield* tree.unlink(place);
      if (!existing || !isDirectory(existing)) yield* tree.make(place, metadata);
      this.directories.push(() => placer.finish({ path: place.path }, metadata, xattrs));
    } else if (member.isHardLink) {
      const first = { path: namesOf(link).reduce(joinPath, ROOT) };
      if (existing && existing.identity === (yield* tree.stat(first))?.identity) return;
      yield* placer.put(place, existing, type, (at) => tree.link(first, at));
    } else {
      const contents = type === TYPE.file ? (pour: Pour) => this.contents(member, pour) : undefined;
      yield* placer.put(place, existing, existing ? typeOf(existing) : type, (at) =>
        placer.make(at, metadata, xattrs, contents, type === TYPE.symlink ? link : undefined),
      );
    }
  }

  *finish(): Thread<void> {
    for (const finish of this.directories) yield* finish();
  }

  private *contents({ metadata }: Member, pour: Pour): Thread<number> {
    yield* this.reader.pourInto(pour);
    return metadata.size;
  }

  private *makeParent(path: Buffer): Thread<void> {
    if (path.equals(this.knownParent)) return;
    yield* new Walk(this.tree.volume).during((walk) => makeDirectories(walk, path, 0o777 & ~UMASK));
    this.knownParent = path;
  }
}

/** `prepare` is called before each member, and may make room for it. */
export function* untar(
  stream: AsyncIterable<Buffer>,
  tree: ImageTree,
  options: CopyOptions,
  prepare: (member: Member) => Thread<void>,
): Thread<void> {
  const input = new Input(unzipped(stream), options.pace);
  const reader = new TarReader(input);
  const unpacker = new Unpacker(tree, reader, options);
  for (let member = yield* reader.next(); member; member = yield* reader.next()) {
    try {
      yield* prepare(member);
      yield* unpacker.unpack(member);
    } catch (error) {
      const code = errnoOf(error);
      throw code ? new FsError(code, `${member.path}: ${reasonOf(error)}`) : error;
    }
    yield* options.pace.note(1, 0);
  }
  if (!reader.hasEnd)
    options.onWarning("the archive lacks its end marker, and may have been cut short");
  // gzip's checksum comes last, and whoever writes into our pipe must not see it close early.
  let hasMore = false;
  for (
    let rest = yield* input.take(CHUNK_BYTES);
    rest.length > 0;
    rest = yield* input.take(CHUNK_BYTES)
  )
    hasMore ||= !isZero(rest);
  if (hasMore)
    options.onWarning("the archive has more data after its end marker, which was left out");
  yield* unpacker.finish();
}
