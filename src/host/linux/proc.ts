/** /proc. A mount's process holds it open, since it may look up no path once it serves. */
import { fs } from "../fs.js";
import { HeldDirectory } from "./held-directory.js";

let held: HeldDirectory | undefined;

export function holdProc(): void {
  held ??= new HeldDirectory("/proc");
}

/** Opens a path below /proc, such as "self/fd/3". The caller closes it. */
export function openProc(relativePath: string, flags: number = fs.constants.O_RDONLY): number {
  return held?.open(relativePath, flags) ?? fs.openSync(`/proc/${relativePath}`, flags);
}

export function readProc(relativePath: string): string {
  const fd = openProc(relativePath);
  try {
    return fs.readFileSync(fd, "utf8");
  } finally {
    fs.closeSync(fd);
  }
}

/** Empty if the process has gone, or the system has no such file. */
export function readProcIfThere(relativePath: string): string {
  try {
    return readProc(relativePath);
  } catch (error) {
    if (["ENOENT", "ESRCH", "EACCES"].includes((error as { code: string }).code)) return "";
    throw error;
  }
}
