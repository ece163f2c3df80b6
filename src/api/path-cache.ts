/**
 * Where the directory parts of recent paths have led, so that a walk can start at its last name.
 * A mount needs none, since the kernel keeps its own.
 *
 * Only the loss of a directory's or a link's name can change where a path leads, and a restore or
 * the deletion of a snapshot. Those are rare, so it forgets everything. So each directory that it
 * holds still has a name, and is alive.
 */
import type { Volume } from "../core/volume.js";
import { copyOf } from "../encoding/struct.js";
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

/** Each is known by where its walk began, and by the first `length` bytes of the path. */
class Waypoints {
  private readonly all = new Map<string, Waypoint>();
  /** Most paths are in the directory of the one before, which saves making a string of them. */
  private last: { start: number; path: Buffer; length: number; waypoint: Waypoint } | undefined;

  get(start: number, path: Buffer, length: number): Waypoint | undefined {
    const { last } = this;
    if (last?.start === start && last.length === length && startAlike(last.path, path, length))
      return last.waypoint;
    const waypoint = this.all.get(keyOf(start, path, length));
    if (waypoint) this.last = { start, path: copyOf(path, 0, length), length, waypoint };
    return waypoint;
  }

  set(start: number, path: Buffer, length: number, waypoint: Waypoint): void {
    if (this.all.size === MAX_PATHS) this.all.clear();
    this.all.set(keyOf(start, path, length), waypoint);
  }
}

function keyOf(start: number, path: Buffer, length: number): string {
  return `${start} ${path.toString("latin1", 0, length)}`;
}

function startAlike(one: Buffer, other: Buffer, length: number): boolean {
  for (let at = length - 1; at >= 0; at--) if (one[at] !== other[at]) return false;
  return true;
}

export class PathCache {
  /** It is replaced, not emptied, so that what a walk learnt before a loss goes to the old one. */
  known = new Waypoints();

  constructor({ directories }: Volume) {
    directories.watchers.push((event, _, { type }) => {
      const leadsOn = type === TYPE.directory || type === TYPE.symlink;
      if (event === "removed" && leadsOn) this.forget();
    });
  }

  forget(): void {
    this.known = new Waypoints();
  }
}
