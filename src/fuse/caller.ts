/**
 * Who has sent a request. The kernel names a thread, which waits for our answer, and at most its
 * user and one group. The rest comes from /proc, and only when it is asked for.
 */
import type { Owner } from "../format/environment.js";
import { readProc } from "../host/linux/proc.js";

export const CAPABILITY = { fowner: 3, fsetid: 4, linuxImmutable: 9, sysAdmin: 21 };
/** On a mount that may be id-mapped, every request but those that make a file has this for ids. */
export const NO_ID = 2 ** 32 - 1;

/**
 * The numbers of listxattr(2) and its kin on x86-64, on arm64 and RISC-V, on 32 bits, and on all.
 */
const LISTING_CALLS = [194, 195, 196, 11, 12, 13, 232, 233, 234, 465];
const MAPPED_MOUNT = /,idmapped .*- fuse(blk)?\.pintosfs /;

export type Sender = Owner & { pid: number };
type Kind = keyof Owner;

function readIfThere(path: string): string {
  try {
    return readProc(path);
  } catch {
    return "";
  }
}

function field(status: string, name: string): string[] {
  return new RegExp(`^${name}:(.*)$`, "m").exec(status)?.[1]?.match(/\S+/g) ?? [];
}

/** The ranges of ids that a process's user namespace has, and what they are called outside it. */
function idRanges(pid: number | "self", kind: Kind) {
  return (readIfThere(`${pid}/${kind}_map`).match(/.+/g) ?? []).map((line) => {
    const [inner = 0, outer = 0, count = 0] = line.trim().split(/\s+/).map(Number);
    return { inner, outer, count };
  });
}

/** What an id of a process's is called outside its user namespace. */
export function outside(pid: number | "self", kind: Kind, id: number): number {
  const range = idRanges(pid, kind).find(({ inner, count }) => id >= inner && id < inner + count);
  return range ? (range.outer + id - range.inner) >>> 0 : id;
}

/** Requests number threads as our own pid namespace does. /proc may be that of another. */
export function canLookUpCallers(): boolean {
  const status = readIfThere("self/status");
  return status !== "" && field(status, "NSpid").length <= 1;
}

export class Caller {
  private status: string | undefined;

  /** A `pid` of 0 cannot be looked up. Root then has every capability, and nobody else has any. */
  constructor(private readonly sender: Sender) {}

  /** NO_ID if there is no telling. */
  get uid(): number {
    return this.sender.uid === NO_ID ? this.ownId("Uid") : this.sender.uid;
  }

  /** Whether an id-mapped view has changed the ids of a request that makes a file. */
  get isMapped(): boolean {
    const { uid, gid } = this.sender;
    return this.isFound && (uid !== this.ownId("Uid") || gid !== this.ownId("Gid"));
  }

  isIn(gid: number): boolean {
    if (gid === this.sender.gid) return true;
    return gid === this.ownId("Gid") || this.field("Groups").includes(`${gid}`);
  }

  /**
   * What a group is called in the caller's id-mapped view, if it has one. No request tells the
   * mapping, so this takes it to be that of the caller's user namespace, as in a container. That
   * is a guess, on which no right may rest.
   */
  gidInView(gid: number): number {
    const { pid, uid } = this.sender;
    if (uid !== NO_ID || !MAPPED_MOUNT.test(readIfThere(`${pid}/mountinfo`))) return gid;
    return outside(pid, "gid", gid);
  }

  /**
   * Anyone can have every capability in a user namespace of their own. There it counts only `over`
   * a file whose ids that namespace has.
   */
  has(capability: number, over?: Partial<Owner>): boolean {
    const { uid } = this.sender;
    // Another user than the thread's own is one whom the kernel acts for, as nfsd and overlayfs do.
    if (!this.isFound || (!over && uid !== NO_ID && uid !== this.ownId("Uid"))) return uid === 0;
    const [effective = "0"] = this.field("CapEff");
    if (!((BigInt(`0x${effective}`) >> BigInt(capability)) & 1n)) return false;
    const { pid } = this.sender;
    if (readIfThere(`${pid}/uid_map`) === readIfThere("self/uid_map")) return true;
    const isMapped = (kind: Kind, id = over?.[kind]) =>
      id === undefined ||
      idRanges(pid, kind).some(({ outer, count }) => id >= outer && id < outer + count);
    return over !== undefined && isMapped("uid") && isMapped("gid");
  }

  /**
   * Whether the kernel lists a file's attributes for its own ends, as overlayfs does to copy it. It
   * then acts with rights that /proc does not show.
   */
  get isListingForKernel(): boolean {
    const { pid, uid } = this.sender;
    if (uid !== NO_ID) return false;
    const call = Number.parseInt(readIfThere(`${pid}/syscall`), 10);
    return call >= 0 && !LISTING_CALLS.includes(call);
  }

  private get isFound(): boolean {
    return this.field("Uid").length > 0;
  }

  /** The last of the four ids is the one for files. */
  private ownId(name: "Uid" | "Gid"): number {
    return Number(this.field(name)[3] ?? NO_ID);
  }

  private field(name: string): string[] {
    this.status ??= this.sender.pid === 0 ? "" : readIfThere(`${this.sender.pid}/status`);
    return field(this.status, name);
  }
}
