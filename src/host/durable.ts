/** A file's name is durable only once its directory has been synced. */

import { dirname } from "node:path";
import { ignoring } from "../device/errors.js";
import { fs } from "./fs.js";
import { system } from "./platform.js";

/** Some hosts and filesystems cannot open or sync a directory, and nothing can be done there. */
export function syncDirectoryOf(path: string): void {
  let fd: number | undefined;
  try {
    fd = system.openToSync(dirname(path));
    fs.fsyncSync(fd);
  } catch (error) {
    ignoring("EACCES", "EPERM", "EISDIR", "EINVAL", "ENOTSUP", "ENOSYS")(error);
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}
