/**
 * Where the directory parts of recent paths have led, so that a walk can start at its last name.
 * A mount needs none, since the kernel keeps its own.
 *
 * Only the loss of a directory's or a link's name can change where a path leads, and a restore or
 * the deletion of a snapshot. Those are rare, so it forgets everything. So each directory that it
 * holds still has a name, and is alive.
 */
import type { Volume } from "../core/volume.js";
import { TYPE } from "../format/inode.js";

const MAX_PATHS = 1024;

/** A name, and those before it back to the root or to where a walk began. None is a link's. */
export interface Trail {
  above: Trail | undefined;
  name: Buffer;
}

/** How far a walk has come. */
interface Waypoint {
  directory: number;
  trail: Trail | undefined;
  linksFollowed: number;
}

export class PathCache {
  /** It is replaced, not emptied, so that what a walk learnt before a loss goes to the old one. */
  known = new Map<string, Waypoint>();

  constructor({ directories }: Volume) {
    directories.watchers.push((event, _, { type }) => {
      const leadsOn = type === TYPE.directory || type === TYPE.symlink;
      if (event === "removed" && leadsOn) this.forget();
    });
  }

  forget(): void {
    this.known = new Map();
  }

  /** For a walk from `start` along the first `length` bytes of a path. */
  static keyOf(start: number, path: Buffer, length: number): string {
    return `${start} ${path.toString("latin1", 0, length)}`;
  }

  /** `known` is the map as it was when the walk began. */
  static remember(known: Map<string, Waypoint>, key: string, waypoint: Waypoint): void {
    if (known.size === MAX_PATHS) known.clear();
    known.set(key, waypoint);
  }
}
