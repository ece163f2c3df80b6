/**
 * The extended records of a tar archive. The tar package handles the fixed headers, but takes these
 * for UTF-8 text, which names and extended attributes are not. Keys are kept in latin1.
 */
import { readFileSync } from "node:fs";
import { ACCESS_ACL, Acl, type AclEntry, DEFAULT_ACL, encodeAcl, TAG } from "../../format/acl.js";
import type { Xattr } from "../../format/xattr-list.js";
import { FsError } from "../../os/errors.js";
import type { Time } from "../../os/metadata.js";

export type Records = [key: string, value: Buffer][];

const XATTR = "SCHILY.xattr.";
const OTHER_XATTR = "LIBARCHIVE.xattr.";
const ACLS: Record<string, Buffer> = {
  "SCHILY.acl.access": ACCESS_ACL,
  "SCHILY.acl.default": DEFAULT_ACL,
};
const NO_ID = 2 ** 32 - 1;
/**
 * For each word of an entry: its tag with no name, its tag with one, and where names are listed.
 */
const WORDS: Record<string, [number, number?, string?]> = {
  user: [TAG.owner, TAG.user, "/etc/passwd"],
  group: [TAG.owningGroup, TAG.group, "/etc/group"],
  mask: [TAG.mask],
  other: [TAG.other],
};

export function malformed(what: string): FsError {
  return new FsError("EINVAL", `the archive is damaged: ${what}; make it again`);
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
  const [, sign, whole, fraction = ""] = /^(-?)(\d+)(?:\.(\d*))?$/.exec(text) ?? [];
  if (whole === undefined) throw malformed(`"${text}" is no time`);
  const nsec = Number(fraction.padEnd(9, "0").slice(0, 9));
  if (!sign) return { sec: Number(whole), nsec };
  return nsec > 0 ? { sec: -Number(whole) - 1, nsec: 1e9 - nsec } : { sec: -Number(whole), nsec };
}

export function formatTime({ sec, nsec }: Time): string {
  const digits = (part: number) => String(part).padStart(9, "0");
  return sec < 0 && nsec > 0 ? `-${-sec - 1}.${digits(1e9 - nsec)}` : `${sec}.${digits(nsec)}`;
}

/** Undefined if it names somebody whom this machine does not know. */
function parseAcl(text: string): Buffer | undefined {
  const entries = text
    .split(/[\n,]/)
    .map((line) => line.replace(/#.*/, "").trim())
    .filter(Boolean)
    .map((line): AclEntry => {
      const [word = "", name = "", letters = "", number] = line.split(":");
      const [plain, named, list] = Object.hasOwn(WORDS, word) ? WORDS[word]! : [Number.NaN];
      const rights = [..."rwx"].reduce(
        (bits, letter) => (bits << 1) | Number(letters.includes(letter)),
        0,
      );
      if (!name || !named) return { tag: plain, rights, id: NO_ID };
      const known = () =>
        readFileSync(list!, "utf8")
          .split("\n")
          .find((row) => row.startsWith(`${name}:`))
          ?.split(":")[2];
      return { tag: named, rights, id: Number(number ?? (/^\d+$/.test(name) ? name : known())) };
    });
  if (entries.some(({ tag, id }) => Number.isNaN(tag + id))) return undefined;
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

/** `unread` has the keys of the access lists that could not be made sense of. */
export function xattrsIn(records: Records): { xattrs: Xattr[]; unread: string[] } {
  const found = new Map<string, Buffer>();
  const unescaped = (name: string, codes: RegExp) =>
    name.replace(codes, (code) => String.fromCharCode(Number.parseInt(code.slice(1), 16)));
  for (const [key, value] of records) {
    if (key.startsWith(XATTR)) found.set(unescaped(key.slice(XATTR.length), /%(25|3D)/g), value);
    if (!key.startsWith(OTHER_XATTR)) continue;
    found.set(
      unescaped(key.slice(OTHER_XATTR.length), /%[0-9A-F]{2}/gi),
      Buffer.from(value.toString(), "base64"),
    );
  }
  const unread: string[] = [];
  for (const [key, value] of records) {
    if (!Object.hasOwn(ACLS, key) || value.length === 0 || found.has(`${ACLS[key]}`)) continue;
    const acl = parseAcl(value.toString());
    if (acl) found.set(`${ACLS[key]}`, acl);
    else unread.push(key);
  }
  return {
    xattrs: [...found].map(([name, value]) => ({ name: Buffer.from(name, "latin1"), value })),
    unread,
  };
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
