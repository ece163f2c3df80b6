/** A mount that a command puts questions to. */

import type { Status } from "../daemon/control/client.js";
import { askMount } from "../daemon/control/client.js";
import { findMount, mountOfImage } from "../daemon/mount-point.js";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import { parseOffset } from "../encoding/sizes.js";
import { fs } from "../host/fs.js";
import { isOurs, type MountEntry, mountOn } from "../host/linux/mount-table.js";

export class LiveMount {
  readonly entry: MountEntry;
  readonly directory: string;

  /** `path` is its directory, or its image. */
  constructor(
    private readonly path: string,
    offset?: number,
  ) {
    this.entry = findMount(path, offset);
    this.directory = this.entry.directory;
  }

  get isThere(): boolean {
    return isOurs(mountOn(this.directory));
  }

  ask<T = Status>(...question: (string | number)[]): T {
    const { path } = this;
    try {
      return askMount<T>(this.directory, ...question);
    } catch (error) {
      const code = errnoOf(error) ?? "EIO";
      if ((error as Error).message !== code) throw error;
      const causes: Record<string, string> = {
        EPERM: `only the owner of the mount on ${path}, or root, may ${question[0]} it`,
        EACCES: `the mount on ${path} lets only its owner in; run this as that user`,
        ENOTCONN: `the mount on ${path} is dead; clear it with \`pintosfs umount\``,
        EROFS: `the mount on ${path} is read-only; remount it with -o rw`,
      };
      throw new FsError(
        code,
        causes[code] ?? `cannot ask the mount on ${path}: ${reasonOf(error)}`,
      );
    }
  }
}

/** The mount that a path is the directory or the image of, if there is one. */
export function mountAt(path: string, given: string | undefined): LiveMount | undefined {
  const offset = parseOffset(given);
  const isMounted =
    fs.statSync(path, { throwIfNoEntry: false })?.isDirectory() || mountOfImage(path, offset);
  return isMounted ? new LiveMount(path, offset) : undefined;
}
