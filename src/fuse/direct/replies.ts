/** From the core's inodes and entries to the kernel's structures. */

import type { Volume } from "../../core/volume.js";
import { FsError } from "../../device/errors.js";
import type { ValueOf } from "../../encoding/struct.js";
import type { Time } from "../../encoding/time.js";
import { timeFromMs } from "../../encoding/time.js";
import { type Entry, KEY } from "../../format/directory-node.js";
import { ATTRIBUTE, deviceNumbers, type Inode, TYPE, typeOf } from "../../format/inode.js";
import { isFrozen } from "../../format/snapshots.js";
import type { Thread } from "../../threads/thread.js";
import { InodeNumbers } from "../inode-numbers.js";
import type { MountOptions } from "../options.js";
import type { Owners } from "../owners.js";
import { Positions } from "./positions.js";
import { type Attr, AttrOut, Dirent, EntryOut, STATX_MASK, StatxOut } from "./protocol.js";

/** Only the kernel changes a mounted image, so what it has cached stays true. */
const VALID_SECONDS = 365 * 24 * 60 * 60;
const NOT_AT_ALL: Time = { sec: 0, nsec: 0 };
/** The size of transfer that stat(2) recommends. */
const PREFERRED_SIZE = 4096;
/** statx(2) has these under the same numbers as chattr. */
const STATX_ATTRIBUTES = ATTRIBUTE.immutable | ATTRIBUTE.appendOnly | ATTRIBUTE.noDump;

/** Under allow_root, we must see each request to turn the other users away. */
function validity(seconds: number | undefined, { allowRoot }: MountOptions): Time {
  return timeFromMs(allowRoot ? 0 : 1000 * (seconds ?? VALID_SECONDS));
}

export class Replies {
  /** Inode 0 tells the kernel that a name does not exist, which it then remembers. */
  readonly absent = Buffer.alloc(EntryOut.size);
  private readonly positions = new Positions();
  private readonly numbers: InodeNumbers;
  private readonly entryValid: Time;
  private readonly attrValid: Time;

  constructor(
    private readonly volume: Volume,
    private readonly owners: Owners,
    private readonly options: MountOptions,
  ) {
    this.numbers = new InodeNumbers(volume.disk.layout);
    this.entryValid = validity(options.entrySeconds, options);
    this.attrValid = validity(options.attributeSeconds, options);
    const { sec, nsec } = validity(options.negativeSeconds, options);
    const blank = EntryOut.read(this.absent, 0);
    EntryOut.write(this.absent, 0, {
      ...blank,
      entryValidSeconds: sec,
      entryValidNanoseconds: nsec,
    });
  }

  attr(inode: Inode): Buffer {
    const { sec, nsec } = this.validityOf(inode);
    return AttrOut.encode({ validSeconds: sec, validNanoseconds: nsec, attr: this.attrOf(inode) });
  }

  entry(inode: Inode): Buffer {
    return EntryOut.encode(this.entryOf(inode));
  }

  statx(inode: Inode): Buffer {
    const [rdevMajor, rdevMinor] = deviceNumbers(inode);
    const { atime, mtime, ctime, birthtime } = inode;
    return StatxOut.encode({
      ...this.attrOf(inode),
      ...{ atime, mtime, ctime, birthtime, rdevMajor, rdevMinor },
      validSeconds: this.validityOf(inode).sec,
      mask: STATX_MASK,
      attributes: inode.attributes & STATX_ATTRIBUTES,
      attributesMask: STATX_ATTRIBUTES,
    });
  }

  /**
   * Fills `into` with the entries from `position` on. `plus` says which carry their attributes, if
   * the request has room for those. Each that does counts as a lookup.
   */
  *listing(
    parent: number,
    position: number,
    into: Buffer,
    plus: false | "all" | "cached",
  ): Thread<Buffer> {
    const { filesys, inodes, files } = this.volume;
    const prefix = plus ? EntryOut.size : 0;
    const lookups: { entry: Entry; at: number }[] = [];
    let used = 0;
    let last: { entry: Entry; at: number } | undefined;
    // An entry's position depends on the entry after it, even one for which there is no room.
    const finishLast = (nextKey?: number) => {
      if (!last) return;
      const { key, target, type, name } = last.entry;
      Dirent.write(into, last.at + prefix, {
        number: this.numbers.shown(target),
        next: this.positions.between(key, nextKey),
        nameLength: name.length,
        type: type >> 12,
      });
      last = undefined;
    };
    const directory = yield* filesys.list(parent, this.positions.keyAt(position), (entry) => {
      const { key, target, name } = entry;
      finishLast(key);
      const size = prefix + ((Dirent.size + name.length + 7) & ~7);
      if (used + size > into.length) return false;
      into.fill(0, used, used + size).set(name, used + prefix + Dirent.size);
      last = { entry, at: used };
      if (plus && key > KEY.dotDot && (plus === "all" || inodes.isCached(target))) {
        inodes.retain(target);
        lookups.push(last);
      }
      used += size;
      return true;
    });
    finishLast();
    for (const { entry, at } of lookups) {
      try {
        EntryOut.write(into, at, this.entryOf(yield* filesys.inodeOf(entry)));
      } catch (error) {
        // The name is still listed. Its own lookup will meet the damage, and report it.
        if (!(error instanceof FsError)) throw error;
      }
    }
    if (position === 0) files.noteAccess(directory);
    return into.subarray(0, used);
  }

  /** `guardingSnapshots` relies on being asked about a snapshot's file at each open. */
  private validityOf(inode: Inode): Time {
    return isFrozen(inode.number) && typeOf(inode) === TYPE.file ? NOT_AT_ALL : this.attrValid;
  }

  private entryOf(inode: Inode): ValueOf<typeof EntryOut> {
    const attrValid = this.validityOf(inode);
    return {
      node: inode.number,
      generation: inode.generation,
      entryValidSeconds: this.entryValid.sec,
      entryValidNanoseconds: this.entryValid.nsec,
      attrValidSeconds: attrValid.sec,
      attrValidNanoseconds: attrValid.nsec,
      attr: this.attrOf(inode),
    };
  }

  private attrOf(inode: Inode): ValueOf<typeof Attr> {
    const { number, size, atime, mtime, ctime, links, rdev } = inode;
    // tar takes a file with no blocks for one hole, though the kernel may hold data of it.
    const mayHoldData = typeOf(inode) === TYPE.file && (size > 0 || this.options.writebackCache);
    return {
      number: this.numbers.shown(number),
      size,
      sectors: this.volume.sectorsOf(inode) || Number(mayHoldData),
      atime: atime.sec,
      mtime: mtime.sec,
      ctime: ctime.sec,
      atimeNsec: atime.nsec,
      mtimeNsec: mtime.nsec,
      ctimeNsec: ctime.nsec,
      mode: this.owners.shownMode(inode),
      links,
      uid: this.owners.shownUid(inode.uid),
      gid: this.owners.shownGid(inode.gid),
      rdev,
      blockSize: PREFERRED_SIZE,
    };
  }
}
