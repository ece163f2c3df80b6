/**
 * Copies a tree with its modes, owners, times, links, holes and extended attributes.
 *
 * It never writes outside its target: names have no slashes, it descends only into real
 * directories, and it replaces a link that is in its way instead of following it. A file that is
 * replaced stays whole until its replacement is, and no half of a file is ever left.
 */
import { joinPath } from "../../api/walk.js";
import { damaged, errnoOf, FsError, ignoring, reasonOf } from "../../device/errors.js";
import { isDirectory, SETGID, SETUID, TYPE, typeOf } from "../../format/inode.js";
import type { Xattr } from "../../format/xattr-list.js";
import { system } from "../../host/platform.js";
import type { Thread } from "../../threads/thread.js";
import type { Progress } from "./progress.js";
import {
  type Contents,
  labelOf,
  type Metadata,
  type Place,
  placeIn,
  SHORT_BYTES,
  type Sink,
  splitPath,
  type Tree,
  versionOf,
} from "./tree.js";

export interface CopyOptions {
  progress: Progress;
  /** Hears of each file that could not be copied. It may throw to stop the copy. */
  onError(error: FsError): void;
  /** Hears of what was left behind of a file that was copied. */
  onWarning(message: string): void;
  onCopied?(from: string, to: string): void;
  /** Changes the metadata on its way. */
  adjust?(metadata: Metadata): Metadata;
  /** The identities of the images in use, which are neither copied nor replaced. */
  images: Set<string>;
}

/** For each version of a file with several names, its copy. */
export type Copies = Map<string, { path: Buffer; identity: string }>;

interface CopierOptions extends CopyOptions {
  /** Those of earlier sources, for hard links from one source to another. */
  copies?: Copies;
  /** Hears of each image that is left out. */
  onImage?(from: Place): void;
  /**
   * Makes the copy part of a move. It hears of each file once its copy is whole, and so of a
   * directory after its contents. `metadata` is from before the file was read.
   */
  onMovable?(from: Place, metadata: Metadata): void;
}

/** A failure that already names its file. */
class CopyFailure extends FsError {}

/** Puts files into a tree, wherever they come from. */
export class Installer {
  constructor(
    readonly tree: Tree,
    private readonly options: CopyOptions,
  ) {}

  /** `make` makes it at the place that it is given, which is a scratch name if `to` exists. */
  *put(
    to: Place,
    existing: Metadata | undefined,
    type: number,
    make: (at: Place) => Thread<void>,
  ): Thread<void> {
    if (existing) yield* this.checkReplaceable(to, existing, type);
    const draft = existing ? besideOf(to) : to;
    try {
      yield* make(draft);
      if (existing) yield* this.tree.rename(draft, to);
    } catch (error) {
      try {
        if (errnoOf(error) !== "EEXIST") yield* this.tree.unlink(draft);
      } catch {
        // It was never made, or the failure that matters has made the tree read-only.
      }
      throw error;
    }
  }

  *make(
    at: Place,
    metadata: Metadata,
    xattrs: Xattr[],
    contents?: Contents,
    target?: Buffer,
  ): Thread<void> {
    const counted = contents && ((sink: Sink) => contents(this.options.progress.counting(sink)));
    yield* this.tree.make(at, metadata, counted, target);
    yield* this.finish(at, metadata, xattrs);
  }

  *finish(at: Place, metadata: Metadata, xattrs: Xattr[]): Thread<void> {
    const { adjust, onWarning } = this.options;
    const lost = yield* this.tree.setMetadata(at, adjust?.(metadata) ?? metadata, xattrs);
    for (const { name } of lost) onWarning(`could not carry ${name} to ${labelOf(this.tree, at)}`);
  }

  private *checkReplaceable(to: Place, existing: Metadata, type: number): Thread<void> {
    if (this.options.images.has(existing.identity))
      throw new FsError("EBUSY", "that is the image itself");
    if (yield* this.tree.isImageInUse(to, existing))
      throw new FsError("EBUSY", "that is an image in use; unmount or close it first");
    if (isDirectory(existing)) throw new FsError("EISDIR", "a file cannot replace a directory");
    if (![TYPE.file, TYPE.symlink, type].includes(typeOf(existing))) {
      throw new FsError("EEXIST", "a special file is in the way; remove it first");
    }
  }
}

/** A scratch name in the same directory. */
function besideOf({ path, shown = path }: Place): Place {
  const { directory } = splitPath(path);
  return { path: joinPath(directory, Buffer.from(`.pintosfs-copy-${process.pid}`)), shown };
}

function* leadsToDirectory(tree: Tree, { path }: Place): Thread<boolean> {
  try {
    const found = yield* tree.stat({ path }, true);
    return found !== undefined && isDirectory(found);
  } catch (error) {
    return ignoring("ELOOP", "ENOTDIR", "EACCES")(error) ?? false;
  }
}

/** Copies one source. */
export class Copier {
  private readonly copies: Copies;
  private readonly sourceDirectories = new Set<string>();
  /** The identity of the directory that the copy goes to. */
  private top: string | undefined;
  private readonly installer: Installer;

  constructor(
    private readonly source: Tree,
    private readonly target: Tree,
    private readonly options: CopierOptions,
  ) {
    this.copies = options.copies ?? new Map();
    this.installer = new Installer(target, options);
  }

  /** `isNew` says that the directory above `to` has just been made, and so is empty. */
  *copy(from: Place, to: Place, follow = false, isNew = false): Thread<void> {
    const { source, target, options } = this;
    try {
      const metadata = yield* source.stat(from, follow);
      if (!metadata) throw new FsError("ENOENT");
      const isImage =
        options.images.has(metadata.identity) ||
        (options.onMovable && (yield* source.isImageInUse(from, metadata)));
      if (isImage) return options.onImage?.(from);
      if (to.name) target.checkName(to.name, to.above);
      const existing = isNew ? undefined : yield* target.stat(to);
      if (existing?.identity === metadata.identity) {
        if (typeOf(metadata) === TYPE.symlink) return;
        throw new FsError("EINVAL", "they are the same file");
      }
      options.onCopied?.(source.label(from.path), labelOf(target, to));
      if (isDirectory(metadata)) yield* this.copyDirectory(from, to, metadata, existing);
      else {
        const file = follow ? { path: yield* source.realPath(from.path) } : from;
        yield* this.copyFile(file, to, metadata, existing, isNew);
      }
      options.onMovable?.(from, metadata);
    } catch (error) {
      this.report(from, to, error);
    }
    yield* options.progress.advance(1, 0);
  }

  private report(from: Place, to: Place, error: unknown): void {
    const code = errnoOf(error);
    if (!code || error instanceof CopyFailure) throw error;
    const what = `cannot copy ${this.source.label(from.path)} to ${labelOf(this.target, to)}`;
    this.options.onError(new CopyFailure(code, `${what}: ${reasonOf(error)}`));
  }

  private *copyDirectory(
    from: Place,
    to: Place,
    metadata: Metadata,
    existing: Metadata | undefined,
  ) {
    const { source, target } = this;
    if (existing && !isDirectory(existing))
      throw new FsError("ENOTDIR", "a directory cannot replace a file or link");
    if (metadata.identity === this.top)
      throw new FsError("EINVAL", "a directory cannot go into itself");
    if (this.sourceDirectories.has(metadata.identity))
      throw damaged("the directory has more than one name");
    this.sourceDirectories.add(metadata.identity);
    if (!existing) {
      yield* target.make(to, metadata);
      to.onLateFailure = (error, name) =>
        name
          ? this.report(placeIn(from, name), placeIn(to, name), error)
          : this.report(from, to, error);
    }
    this.top ??= (yield* target.stat(to))?.identity;
    const names = yield* source.list(from);
    for (const [index, name] of names.entries()) {
      const child = placeIn(from, name);
      if (name.includes("/"))
        throw new FsError("EINVAL", `the name ${child.name} is not safe here`);
      // A damaged image may hold a name twice, and the second must meet what the first has made.
      if (name === names[index + 1]) {
        throw damaged(`the directory holds the name ${child.name} twice`);
      }
      yield* this.copy(child, placeIn(to, name), false, !existing);
    }
    yield* this.installer.finish(to, metadata, yield* source.xattrs(from));
  }

  /** Most files of a tree are short, and have nothing but contents, a mode, an owner and times. */
  private *copyShort(from: Place, to: Place, metadata: Metadata): Thread<boolean> {
    const { source, target, options } = this;
    const { mode, size, links } = metadata;
    const isPlain = typeOf(metadata) === TYPE.file && !(mode & (SETUID | SETGID)) && links === 1;
    if (!isPlain || size >= SHORT_BYTES || options.onMovable) return false;
    const contents = yield* source.readShort(from, metadata);
    if (
      !contents ||
      !(yield* target.makeShort(to, options.adjust?.(metadata) ?? metadata, contents))
    )
      return false;
    options.progress.bytes += contents.length;
    return true;
  }

  private *copyFile(
    from: Place,
    to: Place,
    metadata: Metadata,
    existing: Metadata | undefined,
    isNew: boolean,
  ) {
    const { source, target, installer } = this;
    const type = typeOf(metadata);
    // A move may have taken the file's other names away, so a single link proves nothing.
    const copy = this.copies.size > 0 && this.copies.get(versionOf(metadata));
    if (copy && copy.identity === existing?.identity) return;
    if (copy && copy.identity === (yield* target.stat({ path: copy.path }))?.identity)
      return yield* installer.put(to, existing, type, (at) => target.link({ path: copy.path }, at));
    const leadsTo = type === TYPE.symlink ? yield* source.readLink(from) : undefined;
    if (leadsTo && system.hasDirectoryLinks)
      metadata.leadsToDirectory = yield* leadsToDirectory(source, from);
    const contents =
      type === TYPE.file ? (sink: Sink) => source.read(from, metadata, sink) : undefined;
    const xattrs = yield* source.xattrs(from);
    if (isNew && xattrs.length === 0 && (yield* this.copyShort(from, to, metadata))) return;
    const make = (at: Place) => installer.make(at, metadata, xattrs, contents, leadsTo);
    const mustSync = existing && this.options.onMovable;
    yield* installer.put(to, existing, type, mustSync ? (at) => this.synced(make(at), to) : make);
    const made = metadata.links > 1 && (yield* target.stat({ path: to.path }));
    if (made) this.copies.set(versionOf(metadata), { path: to.path, identity: made.identity });
  }

  private *synced(making: Thread<void>, to: Place): Thread<void> {
    yield* making;
    yield* this.target.sync(splitPath(to.path).directory);
  }
}
