/** Reads the members of a tar archive in order: ustar, GNU and pax, with their sparse files. */
import { Header } from "tar/header";
import { SLASH } from "../../api/walk.js";
import { isZero } from "../../device/device.js";
import { PERMISSIONS, packDevice, TYPE } from "../../format/inode.js";
import { FsError } from "../../os/errors.js";
import type { Thread } from "../../threads/thread.js";
import type { Input } from "../copy/streams.js";
import { CHUNK_BYTES, chunkAt, type Metadata, type Pour } from "../copy/tree.js";
import { decodeRecords, malformed, parseTime, type Records } from "./pax.js";

export const BLOCK = 512;
export const TYPE_FLAGS: Record<string, number> = {
  0: TYPE.file,
  1: TYPE.file,
  2: TYPE.symlink,
  3: TYPE.characterDevice,
  4: TYPE.blockDevice,
  5: TYPE.directory,
  6: TYPE.fifo,
  7: TYPE.file,
  S: TYPE.file,
  D: TYPE.directory,
};
/**
 * The fields that the tar package decodes as text, or only for POSIX archives: offset and length.
 */
const FIELD = {
  name: [0, 100],
  link: [157, 100],
  magic: [257, 6],
  major: [329, 8],
  minor: [337, 8],
  prefix: [345, 155],
  realSize: [483, 12],
} as const;
/** Where the map of an old GNU sparse file lies: in its header, and in each block that follows. */
const OLD_MAPS = {
  first: { at: 386, moreAt: 482 },
  further: { at: 0, moreAt: 504 },
  numberSize: 12,
};
const MAX_RECORDS_BYTES = 16 * 1024 * 1024;

export interface Member {
  path: Buffer;
  metadata: Metadata;
  /** Where a symbolic link leads, or the earlier member that this is another name of. */
  link: Buffer;
  isHardLink: boolean;
  records: Records;
  /** How many bytes of data the archive has for it, and in how many pieces. */
  stored: number;
  pieces: number;
}

function text(block: Buffer, [at, length]: readonly [number, number]): Buffer {
  const field = block.subarray(at, at + length);
  return field.includes(0) ? field.subarray(0, field.indexOf(0)) : field;
}

/** Octal, or base 256 after a first byte with its top bit set. */
function number(block: Buffer, [at, length]: readonly [number, number]): number {
  if (block[at]! & 0x80)
    return block.subarray(at + 1, at + length).reduce((sum, byte) => sum * 256 + byte, 0);
  return Number.parseInt(text(block, [at, length]).toString().trim() || "0", 8);
}

export class TarReader {
  /** Whether the archive had the block of zeros that should end it. */
  hasEnd = false;
  private readonly globals: Records = [];
  private isFirst = true;
  /** Of the current member: pairs of an offset and a length, and the bytes not yet read. */
  private map: number[] = [];
  private left = 0;

  constructor(private readonly input: Input) {}

  *next(): Thread<Member | undefined> {
    const own: Records = [];
    for (;;) {
      while (this.left > 0) yield* this.take(chunkAt(0, this.left));
      const block = yield* this.input.take(BLOCK);
      this.hasEnd = block.length === BLOCK && isZero(block);
      // Many other files start with zeros; an empty archive has nothing else.
      if (this.hasEnd && this.isFirst && !(yield* this.isRestZero())) this.decode(block);
      if (this.hasEnd || (block.length === 0 && !this.isFirst)) return undefined;
      const header = this.decode(block);
      const flag = String.fromCharCode(block[156] || 0x30);
      if (!"xgLKV".includes(flag))
        return yield* this.member(block, header, flag, [...this.globals, ...own]);
      const { size = 0 } = header;
      if (size > MAX_RECORDS_BYTES) throw malformed("a header is too long");
      this.left = Math.ceil(size / BLOCK) * BLOCK;
      const body = yield* this.take(size);
      if (flag === "L" || flag === "K")
        own.push([flag === "L" ? "path" : "linkpath", text(body, [0, size])]);
      else if (flag !== "V")
        for (const record of decodeRecords(body)) (flag === "g" ? this.globals : own).push(record);
    }
  }

  /** Pours the current member's data. */
  *pourInto(pour: Pour): Thread<void> {
    for (let at = 0; at < this.map.length; at += 2) {
      const end = this.map[at]! + this.map[at + 1]!;
      for (let position = this.map[at]!; position < end; position += chunkAt(position, end)) {
        yield* pour(position, yield* this.take(chunkAt(position, end)));
      }
    }
  }

  private *isRestZero(): Thread<boolean> {
    for (;;) {
      const bytes = yield* this.input.take(CHUNK_BYTES);
      if (bytes.length === 0 || !isZero(bytes)) return bytes.length === 0;
    }
  }

  private decode(block: Buffer): Header {
    let header: Header | undefined;
    try {
      header = block.length === BLOCK ? new Header(block) : undefined;
    } catch {
      // It throws for a number that it cannot read.
    }
    const wasFirst = this.isFirst;
    this.isFirst = false;
    if (header?.cksumValid) return header;
    if (!wasFirst) throw malformed("a header is wrong or cut short");
    throw new FsError(
      "EINVAL",
      "it is not a directory or a tar archive; give one of those, plain or gzipped",
    );
  }

  private *member(block: Buffer, header: Header, flag: string, records: Records): Thread<Member> {
    const record = (key: string) =>
      records.findLast(([other, value]) => other === key && value.length > 0)?.[1];
    const numeric = (key: string, otherwise = 0) => {
      const value = Number(record(key)?.toString() ?? otherwise);
      if (Number.isSafeInteger(value) && value >= 0) return value;
      throw malformed(`its ${key} is no number`);
    };
    const prefix =
      text(block, FIELD.magic).toString() === "ustar" ? text(block, FIELD.prefix) : Buffer.alloc(0);
    const plain = Buffer.concat([
      prefix,
      Buffer.from(prefix.length > 0 ? "/" : ""),
      text(block, FIELD.name),
    ]);
    const path = record("GNU.sparse.name") ?? record("path") ?? plain;
    const type = flag === "0" && path.at(-1) === SLASH ? TYPE.directory : TYPE_FLAGS[flag];
    if (!type)
      throw new FsError(
        "ENOTSUP",
        `${path} is a member of the unknown type "${flag}"; make the archive with --format=pax`,
      );
    const stored = "0D7S".includes(flag) ? numeric("size", header.size) : 0;
    const oldMap = flag === "S" ? yield* this.oldMap(block) : undefined;
    this.left = Math.ceil(stored / BLOCK) * BLOCK;
    this.map = oldMap ?? (yield* this.paxMap(records)) ?? [0, stored];
    const size = oldMap
      ? number(block, FIELD.realSize)
      : numeric("GNU.sparse.realsize", numeric("GNU.sparse.size", stored));
    const fits = (value: number, at: number) =>
      Number.isSafeInteger(value) &&
      value >= 0 &&
      (at % 2 === 0 || this.map[at - 1]! + value <= size);
    if (this.map.length % 2 || !this.map.every(fits))
      throw malformed(`the map of ${path} is wrong`);

    const time = (key: string) => record(key) && parseTime(`${record(key)}`);
    const mtime = time("mtime") ?? {
      sec: Math.floor((header.mtime?.getTime() ?? 0) / 1000),
      nsec: 0,
    };
    const isDevice = type === TYPE.characterDevice || type === TYPE.blockDevice;
    const rdev = isDevice
      ? packDevice(
          numeric("SCHILY.devmajor", number(block, FIELD.major)),
          numeric("SCHILY.devminor", number(block, FIELD.minor)),
        )
      : 0;
    const [mode, uid, gid] = [
      type | ((header.mode ?? 0) & PERMISSIONS),
      numeric("uid", header.uid),
      numeric("gid", header.gid),
    ];
    const metadata = {
      mode,
      uid,
      gid,
      size,
      rdev,
      links: 1,
      atime: time("atime") ?? mtime,
      mtime,
      identity: "",
    };
    const link = record("linkpath") ?? text(block, FIELD.link);
    return {
      path,
      metadata,
      link,
      isHardLink: flag === "1",
      records,
      stored,
      pieces: this.map.length / 2,
    };
  }

  private *oldMap(header: Buffer): Thread<number[]> {
    const map: number[] = [];
    const { numberSize } = OLD_MAPS;
    for (let block = header, { at, moreAt } = OLD_MAPS.first; ; { at, moreAt } = OLD_MAPS.further) {
      for (; at + numberSize <= moreAt && block[at] !== 0; at += numberSize)
        map.push(number(block, [at, numberSize]));
      if (!block[moreAt]) return map;
      this.left = BLOCK;
      block = yield* this.take(BLOCK);
    }
  }

  /** GNU's versions 0.0 and 0.1 have the map in records, and 1.0 in lines before the data. */
  private *paxMap(records: Records): Thread<number[] | undefined> {
    const valuesOf = (keys: RegExp) =>
      records.filter(([key]) => keys.test(key)).map(([, value]) => `${value}`);
    const listed = valuesOf(/^GNU\.sparse\.(map|offset|numbytes)$/);
    if (listed.length > 0) return listed.flatMap((list) => list.split(",")).map(Number);
    if (valuesOf(/^GNU\.sparse\.major$/)[0] !== "1") return undefined;
    const numbers: number[] = [];
    for (let rest = ""; numbers.length === 0 || numbers.length <= 2 * numbers[0]!; ) {
      const lines = (rest + (yield* this.take(BLOCK)).toString("latin1")).split("\n");
      rest = lines.pop()!;
      numbers.push(...lines.map(Number));
    }
    return numbers.slice(1, 1 + 2 * numbers[0]!);
  }

  private *take(length: number): Thread<Buffer> {
    const bytes = yield* this.input.take(Math.min(length, this.left));
    if (bytes.length < length) throw malformed("it ends in the middle of a member");
    this.left -= length;
    return bytes;
  }
}
