/** Between the owners that a volume stores and those that the mount shows. */

import type { Commoner } from "../core/file.js";
import { type Inode, TYPE, typeOf } from "../format/inode.js";
import { currentOwner, type Owner } from "../os/environment.js";
import { fs } from "../os/fs.js";
import type { MountOptions } from "./options.js";

/** What an id of this process's is called outside its user namespace. */
function outside(kind: "uid" | "gid", id: number): number {
  for (const line of fs.readFileSync(`/proc/self/${kind}_map`, "utf8").trim().split("\n")) {
    const [first = 0, outer = 0, count = 0] = line.trim().split(/\s+/).map(Number);
    if (id >= first && id < first + count) return (outer + id - first) >>> 0;
  }
  return id;
}

export class Owners {
  private readonly inner = currentOwner();
  private readonly outer: Owner;

  /**
   * A user who is root only in a namespace is shown their own volume as root's, and what they make
   * there stays theirs. Any other volume keeps its numbers, as a container's root filesystem needs.
   */
  constructor(
    root: Inode,
    private readonly options: MountOptions,
  ) {
    const outer = { uid: outside("uid", this.inner.uid), gid: outside("gid", this.inner.gid) };
    this.outer = root.uid === outer.uid ? outer : this.inner;
  }

  shownUid(uid: number): number {
    return this.options.uid ?? (uid === this.outer.uid ? this.inner.uid : uid);
  }

  shownGid(gid: number): number {
    return this.options.gid ?? (gid === this.outer.gid ? this.inner.gid : gid);
  }

  shownMode(inode: Inode): number {
    const { umask } = this.options;
    if (umask === undefined || typeOf(inode) === TYPE.symlink) return inode.mode;
    return typeOf(inode) | (0o777 & ~umask);
  }

  storedUid(uid: number): number {
    return uid === this.inner.uid ? this.outer.uid : uid;
  }

  storedGid(gid: number): number {
    return gid === this.inner.gid ? this.outer.gid : gid;
  }

  /** The caller of a request. The kernel tells us only one of its groups. */
  commoner({ uid, gid, pid }: Owner & { pid: number }): Commoner {
    const otherGroups = (): number[] => {
      try {
        const [, list = ""] =
          /^Groups:(.*)$/m.exec(fs.readFileSync(`/proc/${pid}/status`, "utf8")) ?? [];
        return list.split(/\s+/).filter(Boolean).map(Number);
      } catch {
        return [];
      }
    };
    return {
      isIn: (stored) => uid === 0 || [gid, ...otherGroups()].includes(this.shownGid(stored)),
    };
  }
}
