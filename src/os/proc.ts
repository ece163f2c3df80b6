/**
 * /proc, reached through a descriptor that is opened at first use and kept. A mount's process can
 * then go on asking after /proc has been moved or covered, or its root has become its own volume,
 * where a path would make it wait for itself.
 */
import { fs } from "./fs.js";
import { cFunction, checked, cString, lazy } from "./libc.js";

const O_CLOEXEC = 0o2000000;

const openat = cFunction("openat", () => ["int", "int", "void *", "int", "uint"]);

/** Opens /proc, unless it is open already. */
export const holdProc = lazy(() =>
  fs.openSync("/proc", fs.constants.O_RDONLY | fs.constants.O_DIRECTORY),
);

/** Opens a path below /proc, such as "self/fd/3". The caller closes it. */
export function openProc(relativePath: string, flags: number = fs.constants.O_RDONLY): number {
  return checked(openat()(holdProc(), cString(relativePath), flags | O_CLOEXEC, 0));
}

export function readProcBytes(relativePath: string): Buffer {
  const fd = openProc(relativePath);
  try {
    return fs.readFileSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

export function readProc(relativePath: string): string {
  return readProcBytes(relativePath).toString();
}
