/** From the core's inodes and entries to the kernel's structures. */
import { attempt } from "../cache/soon.js";
import type { Volume } from "../core/volume.js";
import { type Entry, KEY } from "../format/directory-node.js";
import { deviceNumbers, type Inode } from "../format/inode.js";
import type { ValueOf } from "../format/struct.js";
import { type Attr, AttrOut, Dirent, EntryOut, STATX_MASK, StatxOut } from "./protocol.js";

/** Only the kernel changes a mounted image, so what it has cached stays true. */
const VALID_SECONDS = 365 * 24 * 60 * 60;
/** The size of transfer that stat(2) recommends. */
const PREFERRED_SIZE = 4096;

/** Inode 0 tells the kernel that a name does not exist, which it then remembers. */
export const ABSENT = Buffer.alloc(EntryOut.size);
EntryOut.write(ABSENT, 0, { ...EntryOut.read(ABSENT, 0), entryValidSeconds: VALID_SECONDS });

export class Replies {
  constructor(private readonly volume: Volume) {}

  attr(inode: Inode): Buffer {
    return AttrOut.encode({ validSeconds: VALID_SECONDS, attr: this.attrOf(inode) });
  }

  entry(inode: Inode): Buffer {
    return EntryOut.encode(this.entryOf(inode));
  }

  statx(inode: Inode): Buffer {
    const [rdevMajor, rdevMinor] = deviceNumbers(inode);
    return StatxOut.encode({
      ...inode,
      validSeconds: VALID_SECONDS,
      mask: STATX_MASK,
      blockSize: PREFERRED_SIZE,
      sectors: this.volume.sectorsOf(inode),
      rdevMajor,
      rdevMinor,
    });
  }

  /**
   * Fills `into` with the entries from `position` on. With `plus` each carries its attributes and
   * counts as a lookup, which saves the kernel a request for every file that is then examined.
   */
  async listing(parent: number, position: number, into: Buffer, plus: boolean): Promise<Buffer> {
    const { names, inodes, files } = this.volume;
    const prefix = plus ? EntryOut.size : 0;
    const lookups: { entry: Entry; at: number }[] = [];
    let used = 0;
    const directory = await names.list(parent, position, (entry) => {
      const { key, target, type, name } = entry;
      const size = prefix + ((Dirent.size + name.length + 7) & ~7);
      if (used + size > into.length) return false;
      into.fill(0, used, used + size).set(name, used + prefix + Dirent.size);
      Dirent.write(into, used + prefix, {
        number: target,
        next: key + 1,
        nameLength: name.length,
        type: type >> 12,
      });
      if (plus && key > KEY.dotDot) {
        inodes.retain(target);
        lookups.push({ entry, at: used });
      }
      used += size;
      return true;
    });
    const loading = lookups.map(({ entry, at }) =>
      attempt(
        () => names.inodeOf(entry),
        (inode) => EntryOut.write(into, at, this.entryOf(inode)),
        // The name is still listed. Its own lookup will meet the damage, and report it.
        () => {},
      ),
    );
    await Promise.all(loading.filter(Boolean));
    if (position === 0) await files.noteAccess(directory);
    return into.subarray(0, used);
  }

  private entryOf(inode: Inode): ValueOf<typeof EntryOut> {
    return {
      node: inode.number,
      generation: inode.generation,
      entryValidSeconds: VALID_SECONDS,
      attrValidSeconds: VALID_SECONDS,
      attr: this.attrOf(inode),
    };
  }

  private attrOf(inode: Inode): ValueOf<typeof Attr> {
    const { number, size, atime, mtime, ctime, mode, links, uid, gid, rdev } = inode;
    return {
      number,
      size,
      sectors: this.volume.sectorsOf(inode),
      atime: atime.sec,
      mtime: mtime.sec,
      ctime: ctime.sec,
      atimeNsec: atime.nsec,
      mtimeNsec: mtime.nsec,
      ctimeNsec: ctime.nsec,
      mode,
      links,
      uid,
      gid,
      rdev,
      blockSize: PREFERRED_SIZE,
    };
  }
}
