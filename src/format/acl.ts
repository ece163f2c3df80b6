/**
 * POSIX access control lists, stored as Linux hands them over: as the values of two extended
 * attributes. Three entries of an access list mirror the mode's three triplets.
 */
import { FsError } from "../device/errors.js";
import { struct, u16, u32, type ValueOf } from "../encoding/struct.js";

export const ACCESS_ACL = Buffer.from("system.posix_acl_access");
export const DEFAULT_ACL = Buffer.from("system.posix_acl_default");

const VERSION = 2;
const Entry = struct({ tag: u16, rights: u16, id: u32 });
export type AclEntry = ValueOf<typeof Entry>;
export const TAG = { owner: 1, user: 2, owningGroup: 4, group: 8, mask: 0x10, other: 0x20 };

export function isAclName(name: Buffer): boolean {
  return name.equals(ACCESS_ACL) || name.equals(DEFAULT_ACL);
}

export function encodeAcl(entries: AclEntry[]): Buffer {
  const bytes = Buffer.alloc(u32.size + entries.length * Entry.size);
  u32.write(bytes, 0, VERSION);
  for (const [index, entry] of entries.entries())
    Entry.write(bytes, u32.size + index * Entry.size, entry);
  return bytes;
}

export class Acl {
  readonly entries: AclEntry[] = [];

  constructor(bytes: Buffer) {
    for (let at = u32.size; at < bytes.length; at += Entry.size)
      this.entries.push(Entry.read(bytes, at));
    const isWhole = bytes.length === u32.size + this.entries.length * Entry.size;
    if (!isWhole || u32.read(bytes, 0) !== VERSION || this.triplets.includes(undefined)) {
      throw new FsError("EINVAL", "an access control list is malformed");
    }
  }

  /** Whether it says no more than a mode can. */
  get isPlain(): boolean {
    return this.entries.length === 3;
  }

  /** The nine bits that the mode shows. Where there is a mask, it stands in the group's place. */
  get permissions(): number {
    return this.triplets.reduce((bits, entry) => (bits << 3) | (entry!.rights & 7), 0);
  }

  /** What the mode should be where the list cannot go along: nobody gains by its loss. */
  get permissionsWithoutList(): number {
    let least = 7;
    const mask = this.triplets[1]!.rights;
    for (const { tag, rights } of this.entries)
      if (tag & (TAG.user | TAG.group)) least &= rights & mask;
    const group = this.find(TAG.owningGroup)?.rights ?? 0;
    return this.permissions & (0o700 | ((group & least) << 3) | least);
  }

  /** The list after a chmod. */
  withMode(mode: number): Buffer {
    for (const [index, entry] of this.triplets.entries())
      entry!.rights = (mode >> (6 - 3 * index)) & 7;
    return encodeAcl(this.entries);
  }

  private get triplets() {
    return [
      this.find(TAG.owner),
      this.find(TAG.mask) ?? this.find(TAG.owningGroup),
      this.find(TAG.other),
    ];
  }

  private find(tag: number) {
    return this.entries.find((entry) => entry.tag === tag);
  }
}
