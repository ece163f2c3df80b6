/**
 * The extended records of a tar archive. Names and extended attributes need not be UTF-8, so values
 * stay bytes, and keys are kept in latin1.
 */

import { FsError } from "../../device/errors.js";
import type { Time } from "../../encoding/time.js";
import { ACCESS_ACL, Acl, type AclEntry, DEFAULT_ACL, encodeAcl, TAG } from "../../format/acl.js";
import type { Xattr } from "../../format/xattr-list.js";
import { fs } from "../../host/fs.js";
import { malformed } from "./header.js";

export type Records = [key: string, value: Buffer][];

const XATTR = "SCHILY.xattr.";
const OTHER_XATTR = "LIBARCHIVE.xattr.";
const ACLS: Record<string, Buffer> = {
  "SCHILY.acl.access": ACCESS_ACL,
  "SCHILY.acl.default": DEFAULT_ACL,
};
const SELINUX_LABEL = "RHT.security.selinux";
/** NFSv4 access lists, and the flags of BSD's chflags. */
const FOREIGN_KEYS = ["SCHILY.acl.ace", "SCHILY.fflags"];
export const NO_ID = 2 ** 32 - 1;
/**
 * For each word of an entry: its tag with no name, its tag with one, and where names are listed.
 */
const WORDS: Record<string, [number, number?, string?]> = {
  user: [TAG.owner, TAG.user, "/etc/passwd"],
  group: [TAG.owningGroup, TAG.group, "/etc/group"],
  mask: [TAG.mask],
  other: [TAG.other],
};

/** The last record with a key counts, and an empty one cancels those before it. */
export function recordIn(records: Records, key: string): Buffer | undefined {
  const value = records.findLast(([other]) => other === key)?.[1];
  return value?.length ? value : undefined;
}

/** NaN unless it is all decimal digits. */
export function parseCount(text: string): number {
  return /^\d+$/.test(text) ? Number(text) : Number.NaN;
}

/** Each is "LENGTH KEY=VALUE\n", where the length counts all of that. */
export function decodeRecords(bytes: Buffer): Records {
  const records: Records = [];
  for (let at = 0; at < bytes.length && bytes[at] !== 0; ) {
    const [space, equals] = [bytes.indexOf(" ", at), bytes.indexOf("=", at)];
    const end = at + Number(bytes.toString("latin1", at, space));
    if (!(at < space && space < equals && equals < end && bytes[end - 1] === 0x0a))
      throw malformed("a record is cut short");
    records.push([
      bytes.toString("latin1", space + 1, equals),
      bytes.subarray(equals + 1, end - 1),
    ]);
    at = end;
  }
  return records;
}

export function encodeRecords(records: Records): Buffer {
  return Buffer.concat(
    records.flatMap(([key, value]) => {
      const bare = key.length + value.length + 3;
      const length = bare + String(bare + String(bare).length).length;
      return [Buffer.from(`${length} ${key}=`, "latin1"), value, Buffer.from("\n")];
    }),
  );
}

export function parseTime(text: string): Time {
  const [, sign, whole, fraction = ""] = /^(-?)(\d+)(?:\.(\d*)|$)/.exec(text) ?? [];
  if (!Number.isSafeInteger(Number(whole))) throw malformed("its time is no valid number");
  const nsec = Number(fraction.padEnd(9, "0").slice(0, 9));
  if (!sign) return { sec: Number(whole), nsec };
  // Finer digits round towards the past.
  const before = nsec + Number(/[1-9]/.test(fraction.slice(9)));
  return { sec: -Number(whole) - Math.sign(before), nsec: before && 1e9 - before };
}

export function formatTime({ sec, nsec }: Time): string {
  const digits = (part: number) => String(part).padStart(9, "0");
  return sec < 0 && nsec > 0 ? `-${-sec - 1}.${digits(1e9 - nsec)}` : `${sec}.${digits(nsec)}`;
}

/** GNU tar gives only the name of a user or group, so that is looked up on this machine. */
function idOf(name: string, list: string): number {
  const rows = fs.existsSync(list) ? fs.readFileSync(list, "utf8").split("\n") : [];
  const id = rows.find((row) => row.startsWith(`${name}:`))?.split(":")[2];
  if (id !== undefined) return Number(id);
  throw new FsError(
    "EINVAL",
    `its access list names ${name}, who is not in ${list}; ` +
      "make the archive with --xattrs, which keeps the numbers",
  );
}

function parseAclEntry(line: string): AclEntry {
  const [, word = "", name, letters = "", number] =
    /^(?:default:)?(user|group|mask|other):(?:([^:]*):)?([rwx-]+)(?::(\d+))?$/.exec(line) ?? [];
  if (!word) throw malformed(`"${line}" is no entry of an access list`);
  const [plain, named, list] = WORDS[word]!;
  const rights = [..."rwx"].reduce(
    (bits, letter) => 2 * bits + Number(letters.includes(letter)),
    0,
  );
  if (!name || !named) return { tag: plain, rights, id: NO_ID };
  const id = Number(number ?? (/^\d+$/.test(name) ? name : idOf(name, list!)));
  if (id >= NO_ID) throw malformed(`"${line}" names nobody`);
  return { tag: named, rights, id };
}

function parseAcl(text: string): Buffer {
  const entries = text
    .split(/[\n,]/)
    .map((line) => line.replace(/#.*/, "").trim())
    .filter(Boolean)
    .map(parseAclEntry);
  // Linux takes no list that names somebody and has no mask. This one limits nobody.
  if (entries.some(({ id }) => id !== NO_ID) && !entries.some(({ tag }) => tag === TAG.mask)) {
    const masked = entries.filter(({ tag }) => tag !== TAG.owner && tag !== TAG.other);
    const rights = masked.reduce((bits, entry) => bits | entry.rights, 0);
    entries.push({ tag: TAG.mask, rights, id: NO_ID });
  }
  return encodeAcl(entries.sort((a, b) => a.tag - b.tag || a.id - b.id));
}

function formatAcl(value: Buffer): Buffer {
  const lines = new Acl(value).entries.map(({ tag, rights, id }) => {
    const [word, [plain]] = Object.entries(WORDS).find(([, tags]) => tags.includes(tag))!;
    return (
      `${word}:${tag === plain ? "" : id}:` +
      `${[..."rwx"].map((letter, at) => (rights & (4 >> at) ? letter : "-")).join("")}\n`
    );
  });
  return Buffer.from(lines.join(""));
}

export function xattrsIn(records: Records): Xattr[] {
  const found = new Map<string, Buffer>();
  const keys = new Set(records.map(([key]) => key));
  const unescaped = (name: string, codes: RegExp) =>
    name.replace(codes, (code) => String.fromCharCode(Number.parseInt(code.slice(1), 16)));
  for (const [key, value] of records) {
    if (key === SELINUX_LABEL) found.set("security.selinux", value);
    else if (key.startsWith(OTHER_XATTR)) {
      const name = unescaped(key.slice(OTHER_XATTR.length), /%[0-9A-F]{2}/gi);
      found.set(name, Buffer.from(value.toString(), "base64"));
    } else if (key.startsWith(XATTR)) {
      // bsdtar writes each attribute under both keys, and escapes more of its name than GNU tar.
      const name = key.slice(XATTR.length);
      if (!keys.has(OTHER_XATTR + name)) found.set(unescaped(name, /%(25|3D)/g), value);
    }
  }
  for (const [key, name] of Object.entries(ACLS)) {
    const text = recordIn(records, key);
    if (text && !found.has(`${name}`)) found.set(`${name}`, parseAcl(`${text}`));
  }
  return [...found].map(([name, value]) => ({ name: Buffer.from(name, "latin1"), value }));
}

/** The keys of the records that tell of what only other systems have. */
export function foreignKeysIn(records: Records): string[] {
  return FOREIGN_KEYS.filter((key) => recordIn(records, key));
}

/** An access list goes twice: `tar --acls` reads the text, and `--xattrs` the bytes. */
export function recordsOf(xattrs: Xattr[]): Records {
  return xattrs.flatMap(({ name, value }): Records => {
    const key = XATTR + name.toString("latin1").replaceAll("%", "%25").replaceAll("=", "%3D");
    const asText = Object.keys(ACLS).find((other) => ACLS[other]!.equals(name));
    return asText
      ? [
          [asText, formatAcl(value)],
          [key, value],
        ]
      : [[key, value]];
  });
}
