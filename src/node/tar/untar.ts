/**
 * Unpacks a tar archive into a new volume. Paths are walked inside the volume, so none leads out.
 * The first member that cannot be stored ends the work, with an error that names it.
 */
import { UMASK } from "../../api/fs/arguments.js";
import { componentsOf, joinPath, Walk } from "../../api/walk.js";
import { isSupportedXattr } from "../../core/inode/xattrs.js";
import { FsError } from "../../device/errors.js";
import { DOT, DOT_DOT } from "../../format/directory-node.js";
import { isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { currentOwner } from "../../host/environment.js";
import type { Thread } from "../../threads/thread.js";
import type { CopyOptions } from "../copy/copier.js";
import type { ImageTree } from "../copy/image-tree.js";
import { Input } from "../copy/streams.js";
import type { Metadata, Place, Sink } from "../copy/tree.js";
import { decompressed } from "./compression.js";
import { malformed, TYPE_FLAGS } from "./header.js";
import { foreignKeysIn, NO_ID, xattrsIn } from "./pax.js";
import { type Member, naming, TarReader } from "./reader.js";

type Options = Pick<CopyOptions, "progress" | "onWarning" | "adjust">;
/** Called before a member is stored. It may make room for it. */
type Prepare = (member: Member) => Thread<void>;

const ROOT: Buffer = Buffer.from("/");

function namesOf(path: Buffer): Buffer[] {
  const names = componentsOf(path).filter((name) => !name.equals(DOT));
  if (!names.some((name) => name.equals(DOT_DOT))) return names;
  throw new FsError(
    "EINVAL",
    'a ".." could lead out of the target; make the archive again without it',
  );
}

class Unpacker {
  /** By identity. They get their times and default access lists when all that they hold is in. */
  private readonly directories = new Map<string, [Place, Member]>();
  private knownParent = ROOT;

  constructor(
    private readonly tree: ImageTree,
    private readonly reader: TarReader,
    private readonly options: Options,
    private readonly prepare: Prepare,
  ) {}

  *unpack(member: Member): Thread<void> {
    const { tree } = this;
    const { metadata, link, flag } = member;
    const type = typeOf(metadata);
    if (metadata.size > tree.volume.disk.shape.maxSize)
      throw new FsError("EFBIG", "it is larger than a file of this volume can be");
    if (type === TYPE.symlink && link.length === 0) throw malformed("the link leads nowhere");
    if (!TYPE_FLAGS[flag])
      this.options.onWarning(`${member.path} has the unknown type "${flag}", and became a file`);
    const names = namesOf(member.path);
    if (names.length === 0 && type !== TYPE.directory) throw malformed("a file has no name");
    yield* this.prepare(member);
    yield* this.makeParents(names.slice(0, -1), metadata);
    const path = names.reduce(joinPath, ROOT);
    const existing = yield* tree.stat({ path });
    if (flag === "1") return yield* this.link(member, path, existing);

    const place = { path };
    if (!existing || !isDirectory(existing) || type !== TYPE.directory) {
      if (existing) yield* this.remove(path, existing);
      const contents = type === TYPE.file ? (sink: Sink) => this.contents(member, sink) : undefined;
      yield* tree.make(place, metadata, contents, type === TYPE.symlink ? link : undefined);
    }
    if (type !== TYPE.directory) return yield* this.setMetadata(place, member);
    this.directories.set((yield* tree.stat(place))!.identity, [place, member]);
  }

  *finish(): Thread<void> {
    for (const [place, member] of this.directories.values()) {
      yield* naming(member.path, this.prepare(member));
      yield* naming(member.path, this.setMetadata(place, member));
    }
  }

  private *link(member: Member, path: Buffer, existing: Metadata | undefined): Thread<void> {
    const { tree } = this;
    const first = { path: namesOf(member.link).reduce(joinPath, ROOT) };
    const found = yield* tree.stat(first);
    if (!found)
      throw new FsError(
        "ENOENT",
        `it is a hard link to ${member.link}, which does not come before it`,
      );
    if (existing?.identity !== found.identity) {
      if (existing) yield* this.remove(path, existing);
      yield* tree.link(first, { path });
    }
    if (member.stored === 0) return;
    const { files } = tree.volume;
    const { number } = yield* tree.resolve(first);
    yield* files.change(number, { size: 0 });
    const size = yield* this.contents(member, (at, bytes) => files.writeAll(number, at, bytes));
    yield* files.change(number, { size });
    yield* this.setMetadata(first, member);
  }

  /** A later member takes the place of an earlier one, unless that is a directory with entries. */
  private *remove(path: Buffer, existing: Metadata): Thread<void> {
    const kind = isDirectory(existing) ? "directory" : "file";
    yield* new Walk(this.tree.volume).during((walk) => walk.remove(path, kind));
    this.directories.delete(existing.identity);
    this.knownParent = ROOT;
  }

  private *contents({ metadata }: Member, sink: Sink): Thread<number> {
    yield* this.reader.writeTo(this.options.progress.counting(sink));
    return metadata.size;
  }

  /** What has meaning only on another kind of system, such as an SELinux label, is a warning. */
  private *setMetadata(place: Place, { path, metadata, records }: Member): Thread<void> {
    const adjusted = this.adjusted(metadata);
    const { uid, gid } = adjusted;
    if (Math.max(uid, gid) >= NO_ID)
      throw new FsError("EOVERFLOW", `Linux has no owner ${uid}:${gid}; give one with --owner`);
    const lost = yield* this.tree.setMetadata(place, adjusted, xattrsIn(records));
    const tooLarge = lost.find(({ name }) => isSupportedXattr(name));
    if (tooLarge)
      throw new FsError("E2BIG", `its attribute ${tooLarge.name} is more than a file has room for`);
    for (const name of [...lost.map(({ name }) => name), ...foreignKeysIn(records)])
      this.options.onWarning(`could not carry ${name} of ${path}`);
  }

  /** Makes the directories that the archive has not named. */
  private *makeParents(names: Buffer[], metadata: Metadata): Thread<void> {
    if (names.reduce(joinPath, ROOT).equals(this.knownParent)) return;
    const mode = TYPE.directory | (0o777 & ~UMASK);
    const plain = this.adjusted({ ...metadata, ...currentOwner(), mode, rdev: 0 });
    let path = ROOT;
    for (const name of names) {
      path = joinPath(path, name);
      if (!(yield* this.tree.stat({ path }))) yield* this.tree.make({ path }, plain);
    }
    this.knownParent = path;
  }

  private adjusted(metadata: Metadata): Metadata {
    return this.options.adjust?.(metadata) ?? metadata;
  }
}

export function* untar(
  stream: AsyncIterable<Buffer>,
  tree: ImageTree,
  options: Options,
  prepare: Prepare,
): Thread<void> {
  const complaints: string[] = [];
  const input = new Input(
    decompressed(stream, (text) => complaints.push(text)),
    options.progress,
  );
  const reader = new TarReader(input);
  const unpacker = new Unpacker(tree, reader, options, prepare);
  try {
    for (let member = yield* reader.next(); member; member = yield* reader.next()) {
      yield* naming(member.path, unpacker.unpack(member));
      yield* options.progress.advance(1, 0);
    }
    if (!(yield* reader.isRestZero()))
      options.onWarning("the archive has more data after its end marker, which was left out");
  } finally {
    input.close();
  }
  if (!reader.hasEnd && complaints[0]) throw malformed(complaints[0]);
  if (!reader.hasEnd)
    options.onWarning("the archive lacks its end marker, and may have been cut short");
  yield* unpacker.finish();
}
