/** Between the owners that a volume stores and those that the mount shows. */

import type { UnprivilegedUser } from "../core/file.js";
import type { Owner } from "../format/environment.js";
import { type Inode, TYPE, typeOf } from "../format/inode.js";
import { currentOwner } from "../host/environment.js";
import { CAPABILITY, Caller, canLookUpCallers, NO_ID, outside, type Sender } from "./caller.js";
import type { MountOptions } from "./options.js";

export class Owners {
  private readonly inner = currentOwner();
  private readonly outer: Owner;
  private readonly canLookUp = canLookUpCallers();

  /**
   * A user who is root only in a namespace is shown their own volume as root's, and what they make
   * there stays theirs. Any other volume keeps its numbers, as a container's root filesystem needs.
   */
  constructor(
    root: Inode,
    private readonly options: MountOptions,
  ) {
    const outer = {
      uid: outside("self", "uid", this.inner.uid),
      gid: outside("self", "gid", this.inner.gid),
    };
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

  /** Without allow_other, the kernel lets in only the user who has mounted. */
  caller({ uid, gid, pid }: Sender): Caller {
    const isOurs = uid === NO_ID && !this.options.allowOther;
    return new Caller({ uid: isOurs ? this.inner.uid : uid, gid, pid: this.canLookUp ? pid : 0 });
  }

  actsAsOwner(caller: Caller, inode: Inode): boolean {
    const uid = this.shownUid(inode.uid);
    return caller.uid === uid || caller.has(CAPABILITY.fowner, { uid });
  }

  /** The sender of a request that takes privileges away. */
  unprivileged(sender: Sender): UnprivilegedUser {
    return {
      isIn: (stored) => {
        const caller = this.caller(sender);
        const gid = caller.gidInView(this.shownGid(stored));
        return caller.isIn(gid) || caller.has(CAPABILITY.fsetid, { gid });
      },
    };
  }

  /** The sender of a change to contents, where the kernel has not said if privileges must go. */
  writer(sender: Sender): UnprivilegedUser {
    return {
      ...this.unprivileged(sender),
      isExempt: () => this.caller(sender).has(CAPABILITY.fsetid),
    };
  }

  /** The sender of a request that makes a file. Only the kernel knows its groups in a view. */
  maker(sender: Sender): UnprivilegedUser {
    return { isIn: (gid) => this.unprivileged(sender).isIn(gid) || this.caller(sender).isMapped };
  }
}
