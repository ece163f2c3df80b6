/**
 * What the operands of one `cp` or `mv` mean: where each source goes, and what is refused. The
 * rules are those of GNU's commands within one filesystem, whichever trees the two sides are in.
 */

import { joinPath, SLASH } from "../../api/walk.js";
import { FsError, ignoring } from "../../device/errors.js";
import { DOT, isOrdinaryName } from "../../format/directory-node.js";
import { isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { bytesOf, textOf } from "../../host/path-text.js";
import { system } from "../../host/platform.js";
import type { Thread } from "../../threads/thread.js";
import { Copier, type Copies } from "./copier.js";
import { HostTree } from "./host-tree.js";
import { Move } from "./move.js";
import {
  copyFromStream,
  copyToStream,
  isOrdinary,
  isStreamTarget,
  type PipeOptions,
  STANDARD_INPUT,
} from "./pipes.js";
import { labelOf, type Metadata, type Place, splitPath, type Tree } from "./tree.js";

export interface Operand {
  tree: Tree;
  path: Buffer;
}

export interface TransferOptions extends PipeOptions {
  isMove: boolean;
  isRecursive: boolean;
}

/** From here on, only slashes part the names of a path, on either side. */
function withSlashes({ tree, path }: Operand): Operand {
  return {
    tree,
    path: tree instanceof HostTree ? bytesOf(system.withSlashes(textOf(path))) : path,
  };
}

/** What a path leads to in the end, if it leads anywhere. */
function* reach({ tree, path }: Operand): Thread<Metadata | undefined> {
  try {
    return yield* tree.stat({ path }, true);
  } catch (error) {
    return ignoring("ELOOP", "ENOTDIR")(error);
  }
}

/** The one path of a directory entry, however it was written. It does not follow a final link. */
function* entryOf({ tree, path }: Operand): Thread<Buffer> {
  const { directory, name } = splitPath(path);
  return joinPath(yield* tree.realPath(directory), name);
}

export class Transfer {
  private readonly copies: Copies = new Map();
  /** The sources that have been copied. */
  private readonly done = new Set<string>();
  /** The files that sources have become, by identity, with their names in the target. */
  private readonly made = new Map<string, string[]>();

  /**
   * `directory` is the target's real path, if it is a directory. The path as given may pass through
   * a link that a source replaces, or through a source that moves away.
   */
  private constructor(
    private readonly target: Operand,
    private readonly directory: Buffer | undefined,
    private readonly options: TransferOptions,
  ) {}

  static *to(given: Operand, options: TransferOptions): Thread<Transfer> {
    const target = withSlashes(given);
    const found = yield* reach(target);
    const directory =
      found && isDirectory(found) ? yield* target.tree.realPath(target.path) : undefined;
    return new Transfer(target, directory, options);
  }

  *take(given: Operand, isOneOfMany: boolean): Thread<void> {
    const source = withSlashes(given);
    const { target, options } = this;
    const { isMove, isRecursive } = options;
    const metadata = yield* this.examine(source);
    if (target.tree instanceof HostTree) {
      if (metadata && typeOf(metadata) === TYPE.file && isStreamTarget(textOf(target.path)))
        return yield* this.toStream(source, metadata);
      if (`${target.path}` === "-") {
        const remedy = "`pintosfs tar` writes a tree";
        throw new FsError("EINVAL", `only a file can go to standard output; ${remedy}`);
      }
    }
    const isTree = metadata !== undefined && isDirectory(metadata);
    const to = this.destinationOf(source, isTree, isOneOfMany);
    const isStream = !metadata || (!isRecursive && !isOrdinary(metadata));
    if (isStream && !(source.tree instanceof HostTree))
      throw new FsError("EINVAL", "it is a special file, with nothing to read; add -r");

    const key = `${metadata?.identity} ${(yield* entryOf(source)).toString("latin1")}`;
    if (!isMove && this.done.has(key))
      return options.onWarning(`${source.tree.label(source.path)} is named more than once`);
    this.done.add(key);

    const existing = yield* target.tree.stat({ path: to.path });
    const name = splitPath(to.path).name.toString("latin1");
    if (existing) this.refuseIfJustMade(to, name, existing);
    if (existing && metadata) yield* this.refuseIfSame(source, metadata, to, existing);
    try {
      if (isStream) yield* copyFromStream(source.path, target.tree, to, options);
      else if (isMove) yield* this.move(source, metadata, to, existing);
      else yield* this.copy(source, to);
    } finally {
      const now = this.directory && !isTree && (yield* target.tree.stat({ path: to.path }));
      if (now && now.identity !== existing?.identity)
        this.made.set(now.identity, [...(this.made.get(now.identity) ?? []), name]);
    }
  }

  /** Standard input has no metadata. */
  private *examine({ tree, path }: Operand): Thread<Metadata | undefined> {
    const { images, isMove, isRecursive } = this.options;
    if (tree instanceof HostTree && STANDARD_INPUT.test(`${path}`)) return undefined;
    const metadata = yield* tree.stat({ path }, !isRecursive);
    if (!metadata) throw new FsError("ENOENT");
    if (images.has(metadata.identity)) throw new FsError("EINVAL", "it is the image itself");
    if (isDirectory(metadata) && !isRecursive)
      throw new FsError("EISDIR", "it is a directory; add -r");
    if (!isMove) return metadata;
    const { directory, name } = splitPath(path);
    if (!isOrdinaryName(name))
      throw new FsError("EBUSY", "`.`, `..` and the root cannot move; name what they hold, with *");
    if ((yield* tree.stat({ path: joinPath(directory, name) }))?.identity !== metadata.identity)
      throw new FsError("ENOTDIR", "it is a link, not a directory; leave out the last slash");
    return metadata;
  }

  private *toStream({ tree, path }: Operand, metadata: Metadata): Thread<void> {
    const { target, options } = this;
    const from = { path: yield* tree.realPath(path) };
    yield* copyToStream((sink) => tree.read(from, metadata, sink), textOf(target.path), options);
    if (options.isMove)
      options.onWarning(`${tree.label(path)} stays, since a pipe or a device may keep nothing`);
  }

  /** Inside the target if that is a directory, or else at it. */
  private destinationOf(source: Operand, isTree: boolean, isOneOfMany: boolean): Place {
    const { target, directory } = this;
    const label = target.tree.label(target.path);
    if (!directory) {
      if (isOneOfMany || (target.path.at(-1) === SLASH && !isTree))
        throw new FsError("ENOTDIR", `${label} is not a directory; make it first`);
      target.tree.checkName(splitPath(target.path).name);
      return { path: target.path };
    }
    if (`${source.path}` === "-" && source.tree instanceof HostTree)
      throw new FsError("EISDIR", `${label} is a directory; name a file in it`);
    const last = splitPath(source.path).name;
    const name = isOrdinaryName(last) ? last : DOT;
    if (name !== DOT) target.tree.checkName(name, { path: directory });
    return { path: joinPath(directory, name), shown: joinPath(target.path, name) };
  }

  /** A file with one link is the same under any name, as where the host ignores case. */
  private refuseIfJustMade(to: Place, name: string, existing: Metadata): void {
    const names = this.made.get(existing.identity);
    if (names && (existing.links === 1 || names.includes(name))) {
      const label = labelOf(this.target.tree, to);
      throw new FsError("EEXIST", `an earlier source has just become ${label}; rename one of them`);
    }
  }

  /** A symbolic link must not replace the file that it leads to. */
  private *refuseIfSame(source: Operand, metadata: Metadata, to: Place, existing: Metadata) {
    const { tree } = this.target;
    if (source.tree !== tree) return;
    let isSame = metadata.identity === existing.identity;
    const isLink = typeOf(metadata) === TYPE.symlink;
    if (isLink && isSame && !this.options.isMove) {
      // Another name of the same link is a copy of it already.
      isSame = (yield* entryOf(source)).equals(yield* entryOf({ tree, path: to.path }));
    } else if (isLink && typeOf(existing) !== TYPE.symlink) {
      isSame = (yield* reach(source))?.identity === existing.identity;
      if (isSame && this.options.isMove)
        isSame = (yield* tree.realPath(source.path)).equals(yield* tree.realPath(to.path));
    }
    if (isSame) throw new FsError("EINVAL", `it and ${labelOf(tree, to)} are the same file`);
  }

  private copy({ tree, path }: Operand, to: Place): Thread<void> {
    const { target, options, copies } = this;
    const copier = new Copier(tree, target.tree, {
      ...options,
      ...(options.isRecursive && { copies }),
      onImage: (at) => options.onWarning(`left out ${tree.label(at.path)}, the image itself`),
    });
    return copier.copy({ path }, to, !options.isRecursive);
  }

  private *move(source: Operand, metadata: Metadata, to: Place, existing: Metadata | undefined) {
    const { options, copies } = this;
    const [{ tree }, from] = [this.target, { path: source.path }];
    if (source.tree === tree) {
      const inside = joinPath(yield* entryOf(source), Buffer.alloc(0));
      if ((yield* entryOf({ tree, path: to.path })).indexOf(inside) === 0 && isDirectory(metadata))
        throw new FsError("EINVAL", "a directory cannot go into itself");
      yield* tree.rename(from, to);
      return options.onCopied?.(tree.label(from.path), labelOf(tree, to));
    }
    // Like a rename, a move replaces an empty directory, and never merges two.
    if (existing && isDirectory(existing) && isDirectory(metadata))
      yield* tree.removeDirectory({ path: to.path });
    const move = new Move(source.tree, tree, { ...options, copies });
    yield* move.run(from, yield* entryOf(source), to);
  }
}
