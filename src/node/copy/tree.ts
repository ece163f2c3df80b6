/**
 * One side of a copy: the host's files, or an image's. No call follows a final link unless told.
 */
import { componentsOf, joinPath, SLASH } from "../../api/walk.js";
import type { FsError } from "../../device/errors.js";
import { ACCESS_ACL, Acl } from "../../format/acl.js";
import type { Inode } from "../../format/inode.js";
import type { Xattr } from "../../format/xattr-list.js";
import type { Metadata } from "../../host/system.js";
import type { Thread } from "../../threads/thread.js";

export type { Metadata };
/** What a copy sets on a file that it has made. */
export type Stamp = Pick<Metadata, "mode" | "uid" | "gid" | "atime" | "mtime">;

/** A path, and what an image has found out about it, so that it need not be walked again. */
export interface Place {
  path: Buffer;
  /** The path that the user knows it by, if that is another. */
  shown?: Buffer;
  /** Its last name, and the directory that has it. */
  name?: Buffer;
  above?: Place;
  inode?: Inode;
  /**
   * Of a directory that a copy has made on the host, and that is still private. For each mode
   * and owner that has been tried, it says whether a new file there gets them by being made.
   */
  inborn?: Map<string, boolean>;
  /** Of a new directory. It lets a tree finish that, or a file in it, at a later time. */
  onLateFailure?: LateListener;
}

/** `name` is that of a file in the directory, as `Tree.list` has it. */
export type LateListener = (error: FsError, name?: string) => void;

/** Takes a piece of a file. The bytes are good only until it returns. */
export type Sink = (position: number, bytes: Buffer) => Thread<void>;
/** Gives a sink a file's data, without the holes, and returns its length. */
export type Contents = (sink: Sink) => Thread<number>;

export interface Tree {
  /** How messages show a path. */
  label(path: Buffer): string;
  stat(place: Place, follow?: boolean): Thread<Metadata | undefined>;
  /** The names in latin1. They are sorted, so that a tree is always copied in the same order. */
  list(place: Place): Thread<string[]>;
  readLink(place: Place): Thread<Buffer>;
  read(place: Place, metadata: Metadata, sink: Sink): Thread<number>;
  /** All of a short file that has no holes, until the next read. `read` takes any file. */
  readShort(place: Place, metadata: Metadata): Thread<Buffer | undefined>;
  xattrs(place: Place): Thread<Xattr[]>;
  /** The path with no links, `.` or `..` in it. It follows a final link. */
  realPath(path: Buffer): Thread<Buffer>;
  /** Whether it is an image that a mount, a loop device or another program is using. */
  isImageInUse(place: Place, metadata: Metadata): Thread<boolean>;

  /** Throws if no file can have this name, or if in `directory` it leads to another name's file. */
  checkName(name: Buffer, directory?: Place): void;
  /** Makes a file of any type at a new name: with `contents`, or a link to `target`. */
  make(place: Place, metadata: Metadata, contents?: Contents, target?: Buffer): Thread<void>;
  /**
   * `make` and `setMetadata` at once, for such a file with no attributes and no setuid or setgid.
   * Returns false if it cannot, and has then done nothing.
   */
  makeShort(place: Place, metadata: Metadata, contents: Buffer): Thread<boolean>;
  /** Returns the attributes that it could not keep. */
  setMetadata(place: Place, metadata: Metadata, xattrs: Xattr[]): Thread<Xattr[]>;
  link(existing: Place, place: Place): Thread<void>;
  rename(from: Place, to: Place): Thread<void>;
  unlink(place: Place): Thread<void>;
  removeDirectory(place: Place): Thread<void>;
  /** Makes durable all that was made, and the entries of `directory`, or else throws. */
  sync(directory: Buffer): Thread<void>;
}

export const CHUNK_BYTES = 1024 * 1024;
/** A shorter file is read whole: asking the host for its holes would cost more. */
export const SHORT_BYTES = 64 * 1024;

/** A path's last name, and the directory that has it. The root's last name is `.`. */
export function splitPath(path: Buffer): { directory: Buffer; name: Buffer } {
  const dot = Buffer.from(".");
  const name = componentsOf(path).at(-1);
  if (!name) return { directory: Buffer.of(SLASH), name: dot };
  const start = path.lastIndexOf(name);
  return { directory: start > 0 ? path.subarray(0, start) : dot, name };
}

/** It differs once a file has been written or given away, but not when it gains or loses a name. */
export function versionOf({ identity, size, mode, uid, gid, mtime }: Metadata): string {
  return [identity, size, mode, uid, gid, mtime.sec, mtime.nsec].join(" ");
}

/** `text` is one of the names from `Tree.list`. */
export function placeIn(above: Place, text: string): Place {
  const name = Buffer.from(text, "latin1");
  const shown = above.shown && joinPath(above.shown, name);
  return {
    path: joinPath(above.path, name),
    shown,
    name,
    above,
    inode: undefined,
    inborn: undefined,
    onLateFailure: undefined,
  };
}

export function labelOf(tree: Tree, { path, shown }: Place): string {
  return tree.label(shown ?? path);
}

/**
 * The group's bits of a mode are the mask of its access list, so without the list they must shrink.
 */
export function modeWithout(lost: Xattr[], mode: number): number {
  const access = lost.find(({ name }) => name.equals(ACCESS_ACL));
  return access ? mode & (new Acl(access.value).permissionsWithoutList | ~0o777) : mode;
}

/** How much to read next: chunks end at fixed offsets, wherever their ranges begin. */
export function chunkAt(position: number, end: number): number {
  return Math.min(end - position, CHUNK_BYTES - (position % CHUNK_BYTES));
}

/**
 * Visits a place and all beneath it, each directory before what it holds. `visit` returns the names
 * to go on with. It takes any depth, and makes each place only when its turn comes.
 */
export function* descend(top: Place, visit: (place: Place) => Thread<string[]>): Thread<void> {
  const pending = [{ place: top, names: (yield* visit(top)).reverse() }];
  for (let above = pending.at(-1); above; above = pending.at(-1)) {
    const name = above.names.pop();
    const place = name === undefined ? undefined : placeIn(above.place, name);
    if (place) pending.push({ place, names: (yield* visit(place)).reverse() });
    else pending.pop();
  }
}
