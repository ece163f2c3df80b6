/** A browser as the platform of the calls in the shape of `node:fs`. Its constants are Linux's. */
import { codedError } from "../api/fs/arguments.js";
import { MODES } from "../api/fs/path-calls.js";
import type { Platform } from "../api/fs/platform.js";
import { DIRENT_TYPES } from "../api/fs/stats.js";
import { OPEN_FLAGS } from "../api/open-flags.js";
import { TYPE, typeOf } from "../format/inode.js";

abstract class FileKind {
  protected abstract hasType(type: number): boolean;

  isFile(): boolean {
    return this.hasType(TYPE.file);
  }

  isDirectory(): boolean {
    return this.hasType(TYPE.directory);
  }

  isSymbolicLink(): boolean {
    return this.hasType(TYPE.symlink);
  }

  isFIFO(): boolean {
    return this.hasType(TYPE.fifo);
  }

  isSocket(): boolean {
    return this.hasType(TYPE.socket);
  }

  isCharacterDevice(): boolean {
    return this.hasType(TYPE.characterDevice);
  }

  isBlockDevice(): boolean {
    return this.hasType(TYPE.blockDevice);
  }
}

class Stats extends FileKind {
  declare mode: number | bigint;

  protected hasType(type: number): boolean {
    return typeOf({ mode: Number(this.mode) }) === type;
  }
}

class Dirent extends FileKind {
  readonly name: string;
  readonly #type: number | undefined;

  constructor(
    name: string | Buffer,
    type: number,
    readonly parentPath: string | Buffer,
  ) {
    super();
    this.name = name as string;
    this.#type = DIRENT_TYPES[type - 1];
  }

  protected hasType(type: number): boolean {
    return this.#type === type;
  }
}

function pathOfUrl({ protocol, hostname, pathname }: URL): string {
  const refuse = (code: string, message: string) => codedError(code, message, TypeError);
  if (protocol !== "file:")
    throw refuse("ERR_INVALID_URL_SCHEME", "The URL must be of scheme file");
  if (hostname) throw refuse("ERR_INVALID_FILE_URL_HOST", "A file URL must have no host");
  if (/%2f/i.test(pathname))
    throw refuse("ERR_INVALID_FILE_URL_PATH", "A file URL must have no encoded slash");
  return decodeURIComponent(pathname);
}

const FILE_TYPES = {
  S_IFMT: 0o170000,
  S_IFREG: TYPE.file,
  S_IFDIR: TYPE.directory,
  S_IFLNK: TYPE.symlink,
  S_IFIFO: TYPE.fifo,
  S_IFSOCK: TYPE.socket,
  S_IFCHR: TYPE.characterDevice,
  S_IFBLK: TYPE.blockDevice,
};

export const BROWSER_PLATFORM: Platform = {
  constants: Object.freeze({ ...OPEN_FLAGS, ...MODES, ...FILE_TYPES }),
  Stats,
  Dirent,
  pathOfUrl,
  backslashSeparates: false,
};
