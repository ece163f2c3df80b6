/** A mount that a command puts questions to. */

import type { Volume } from "../core/volume.js";
import type { Status } from "../daemon/control/client.js";
import { askMount } from "../daemon/control/client.js";
import { findMount, mountOfImage } from "../daemon/mount-point.js";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import { parseOffset } from "../encoding/sizes.js";
import { NAME_MAX } from "../format/directory-node.js";
import { fs } from "../host/fs.js";
import { isOurs, type MountEntry, mountOn } from "../host/linux/mount-table.js";
import { readerOf, syncMount, withVolume } from "./images.js";

/** A question has at most 255 bytes, and each byte of a name takes two. */
const NAME_PART = 100;
/** How long to go on taking pages from a mount that gives only a few files' at a time. */
const TAKING_MS = 5000;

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
    try {
      return askMount<T>(this.directory, ...question);
    } catch (error) {
      throw this.explain(
        error,
        question[0] === "drain" ? "create its snapshots" : `${question[0]} it`,
      );
    }
  }

  /**
   * Returns when the mount has what the kernel held for it. syncfs(2) may pass over a page that is
   * being written already, so it takes two rounds. With fuse-native it passes over whole files.
   */
  async takeDirtyPages(): Promise<void> {
    const isPartial = this.ask("status").options.driver === "fuse-native";
    const until = isPartial ? performance.now() + TAKING_MS : 0;
    const drain = () => this.ask<{ bytes: number }>("drain").bytes;
    for (let round = 0, taken = drain(); round < 2 || performance.now() < until; round++) {
      await syncMount(this.directory);
      const before = taken;
      taken = drain();
      if (taken === before) return;
    }
  }

  /** A question about a snapshot. Of a name that is too long, it sends enough to show that. */
  askAbout<T>(verb: "create" | "delete", name: Buffer): T {
    try {
      let id = 0;
      for (let at = 0; at <= Math.min(name.length, NAME_MAX); at += NAME_PART) {
        const part = name.toString("hex", at, at + NAME_PART);
        ({ id } = askMount<{ id: number }>(this.directory, "name", id, part));
      }
      return askMount<T>(this.directory, verb, id);
    } catch (error) {
      throw this.explain(error, `${verb} its snapshots`);
    }
  }

  /** Puts words to a bare errno. */
  explain(error: unknown, action: string): unknown {
    const { path } = this;
    const code = errnoOf(error) ?? "EIO";
    if ((error as Error).message !== code) return error;
    const causes: Record<string, string> = {
      EPERM: `only the owner of the mount on ${path}, or root, may ${action}`,
      EACCES: `the mount on ${path} lets only its owner in; run this as that user`,
      ENOTCONN: `the mount on ${path} is dead; clear it with \`pintosfs umount\``,
      EROFS: `the mount on ${path} is read-only; remount it with -o rw`,
    };
    return new FsError(code, causes[code] ?? `cannot ask the mount on ${path}: ${reasonOf(error)}`);
  }
}

const isDirectory = (path: string) => fs.statSync(path, { throwIfNoEntry: false })?.isDirectory();

/** The mount that a path is the directory or the image of, if there is one. */
export function mountAt(path: string, given: string | undefined): LiveMount | undefined {
  const offset = parseOffset(given);
  const isMounted = isDirectory(path) || mountOfImage(path, offset);
  return isMounted ? new LiveMount(path, offset) : undefined;
}

/** `mountAt` for the commands on snapshots, whose operands are easily swapped. */
export function mountWithSnapshots(path: string, offset?: string): LiveMount | undefined {
  if (fs.statSync(path, { throwIfNoEntry: false })) return mountAt(path, offset);
  const order = "give the image or its mount's directory first, and then the snapshot's name";
  throw new FsError("ENOENT", `there is no image or directory ${path}; ${order}`);
}

/** Reads the volume of an image, or of the mount on a directory. */
export async function withVolumeAt<T>(
  path: string,
  offset: string | undefined,
  use: (volume: Volume) => Promise<T>,
): Promise<T> {
  const mount = mountWithSnapshots(path, offset);
  const source =
    mount && isDirectory(path)
      ? await readerOf(mount.directory, path).catch((error) =>
          Promise.reject(mount.explain(error, "list or compare its snapshots")),
        )
      : path;
  return withVolume(source, { readOnly: true, offset }, use);
}
