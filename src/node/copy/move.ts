/**
 * A move from one tree to another: copy, sync, remove.
 *
 * Nothing is removed until the whole copy has succeeded and is durable. Then only what was copied
 * is removed, name by name, and only if it is still as it was before it was read.
 */

import { errnoOf, FsError, reasonOf } from "../../device/errors.js";
import { isDirectory } from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import { Copier, type Copies, type CopyOptions } from "./copier.js";
import { labelOf, type Metadata, type Place, splitPath, type Tree, versionOf } from "./tree.js";

/** A file that has been copied. There may be millions, and strings are small. */
interface Original {
  /** What follows the source's path in its own, in latin1. */
  suffix: string;
  version: string;
  changedAt: string;
}

const changedAt = ({ ctime }: Metadata) => `${ctime?.sec} ${ctime?.nsec}`;
/** A directory changes as we empty it, and cannot be removed while it holds anything. */
const versionToKeep = (metadata: Metadata) =>
  isDirectory(metadata) ? metadata.identity : versionOf(metadata);

/** Moves one source. */
export class Move {
  private readonly originals: Original[] = [];
  /** The files whose ctime we have changed ourselves, by removing another of their names. */
  private readonly unlinked = new Set<string>();
  /** The paths, in latin1, of what has been reported to stay. */
  private readonly left: string[] = [];

  constructor(
    private readonly source: Tree,
    private readonly target: Tree,
    private readonly options: CopyOptions & { copies: Copies },
  ) {}

  /** `realPath` is another path to `from`, which passes through nothing that will be removed. */
  *run(from: Place, realPath: Buffer, to: Place): Thread<void> {
    const isWhole = yield* this.copy(from, to);
    try {
      yield* this.target.sync(splitPath(to.path).directory);
    } catch (error) {
      const code = errnoOf(error);
      if (!code) throw error;
      if (!isWhole) return;
      const what = `the copy at ${labelOf(this.target, to)} could not be saved`;
      throw new FsError(code, `${what} (${reasonOf(error)}), so the original stays`);
    }
    if (!isWhole) return;
    for (const original of this.originals) {
      const suffix = Buffer.from(original.suffix, "latin1");
      const slash = Buffer.from(suffix.length > 0 && original.suffix[0] !== "/" ? "/" : "");
      try {
        yield* this.remove({ path: Buffer.concat([realPath, slash, suffix]) }, original);
      } catch (error) {
        if (!errnoOf(error)) throw error;
        this.leave(Buffer.concat([from.path, suffix]), error);
      }
      yield* this.options.progress.advance(0, 0);
    }
  }

  /** Returns whether nothing failed. */
  private *copy(from: Place, to: Place): Thread<boolean> {
    let isWhole = true;
    const onError = (error: FsError) => {
      isWhole = false;
      this.options.onError(error);
    };
    const copier = new Copier(this.source, this.target, {
      ...this.options,
      onError,
      onWarning: (message) => onError(new FsError("ENOTSUP", `${message}, so the original stays`)),
      onImage: ({ path }) => this.leave(path, new FsError("EBUSY", "it is an image in use")),
      onMovable: ({ path }, metadata) =>
        this.originals.push({
          suffix: path.toString("latin1", from.path.length),
          version: versionToKeep(metadata),
          changedAt: changedAt(metadata),
        }),
    });
    yield* copier.copy(from, to);
    return isWhole;
  }

  private *remove(place: Place, original: Original): Thread<void> {
    const now = yield* this.source.stat(place);
    if (!now) return;
    const isTimeOurs = isDirectory(now) || this.unlinked.has(now.identity);
    if (
      versionToKeep(now) !== original.version ||
      (!isTimeOurs && changedAt(now) !== original.changedAt)
    ) {
      throw new FsError("EBUSY", "it has changed since it was copied");
    }
    if (isDirectory(now)) return yield* this.source.removeDirectory(place);
    yield* this.source.unlink(place);
    if (now.links > 1) this.unlinked.add(now.identity);
  }

  private leave(path: Buffer, cause: unknown): void {
    const code = errnoOf(cause)!;
    const inside = `${path.toString("latin1").replace(/\/$/, "")}/`;
    // Once a file has been named, the directories above it need not be.
    if (code === "ENOTEMPTY" && this.left.some((other) => other.startsWith(inside))) return;
    this.left.push(path.toString("latin1"));
    const reason = code === "ENOTEMPTY" ? "files appeared in it during the move" : reasonOf(cause);
    this.options.onError(
      new FsError(code, `${this.source.label(path)} stays where it is: ${reason}`),
    );
  }
}
