/**
 * A directory that is reached by a descriptor. Its path may be moved or covered later, or come to
 * lie on our own mount, where looking it up would make us wait for ourselves.
 */
import { fs } from "../fs.js";
import { cFunction, checked, cString } from "./libc.js";

export const O_PATH = 0o10000000;
const O_CLOEXEC = 0o2000000;

const openat = cFunction("openat", () => ["int", "int", "void *", "int", "uint"]);
const fchdir = cFunction("fchdir", () => ["int", "int"]);

export class HeldDirectory {
  private readonly fd: number;

  constructor(path: string) {
    this.fd = fs.openSync(path, O_PATH | fs.constants.O_DIRECTORY);
  }

  open(name: string, flags: number, mode = 0): number {
    return checked(openat()(this.fd, cString(name), flags | O_CLOEXEC, mode));
  }

  /** Makes it the working directory. */
  enter(): void {
    checked(fchdir()(this.fd));
  }
}
