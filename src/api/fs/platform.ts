/** What the calls in the shape of `node:fs` need of the platform that they run on. */

/** The members of Node's `Stats` and `Dirent` that say what kind of file they describe. */
export interface FileKind {
  isDirectory(): boolean;
  isSymbolicLink(): boolean;
  isSocket(): boolean;
  isFIFO(): boolean;
}

export type TimeName = "atime" | "mtime" | "ctime" | "birthtime";
type Count =
  "dev" | "mode" | "nlink" | "uid" | "gid" | "rdev" | "blksize" | "ino" | "size" | "blocks";

export type Stats = FileKind & Record<Count | `${TimeName}Ms`, number> & Record<TimeName, Date>;

export interface Dirent extends FileKind {
  name: string;
}

export interface Platform {
  /** Its `fs.constants`. The `O_` flags have other values on each system, and some lack a few. */
  constants: Partial<Record<string, number>>;
  Stats: { prototype: object };
  /** `type` is libuv's number for the kind of file. */
  Dirent: new (
    name: string | Buffer,
    type: number,
    parentPath: string | Buffer,
  ) => Dirent;
  /** The path in a `file:` URL. It throws for any other URL. */
  pathOfUrl(url: URL): string;
  /** Whether a backslash in a path separates names, as a slash does. */
  backslashSeparates: boolean;
}
