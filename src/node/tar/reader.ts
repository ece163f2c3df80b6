/**
 * Reads the members of a tar archive in order: v7, ustar, GNU and pax, with their sparse files.
 * Where the formats leave a choice, it chooses as GNU tar does.
 */
import { SLASH } from "../../api/walk.js";
import { isZero } from "../../device/device.js";
import { errnoOf, FsError, reasonOf } from "../../device/errors.js";
import { deviceNumbers, PERMISSIONS, packDevice, TYPE } from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import type { Input } from "../copy/streams.js";
import { CHUNK_BYTES, chunkAt, type Metadata, type Sink } from "../copy/tree.js";
import {
  BLOCK,
  decodeHeader,
  type Header,
  isPosix,
  LONG,
  malformed,
  NAME_BYTES,
  numberIn,
  padded,
  pathIn,
  SparseBlock,
  SparseHeader,
  TYPE_FLAGS,
  textIn,
} from "./header.js";
import { decodeRecords, parseCount, parseTime, type Records, recordIn } from "./pax.js";

const MAX_RECORDS_BYTES = 16 * 1024 * 1024;

export interface Member {
  path: Buffer;
  /** The letter for its type. One that is not in `TYPE_FLAGS` stands for a regular file. */
  flag: string;
  metadata: Metadata;
  /** Where a symbolic link leads, or the earlier member that this is another name of. */
  link: Buffer;
  records: Records;
  /** How many bytes of data the archive has for it, and in how many pieces. */
  stored: number;
  pieces: number;
}

/** Puts `subject` before the message of whatever failure the thread meets. */
export function* naming<T>(subject: Buffer | string, thread: Thread<T>): Thread<T> {
  try {
    return yield* thread;
  } catch (error) {
    const code = errnoOf(error);
    throw code ? new FsError(code, `${subject}: ${reasonOf(error)}`) : error;
  }
}

/** A record outranks the header's field. */
function countOf(records: Records, key: string, field: Buffer): number {
  const record = recordIn(records, key);
  const value = record ? parseCount(`${record}`) : numberIn(field);
  if (Number.isSafeInteger(value) && value >= 0) return value;
  throw malformed(`its ${key} is no valid number`);
}

function deviceOf(header: Header, records: Records): number {
  const major = countOf(records, "SCHILY.devmajor", header.major);
  const minor = countOf(records, "SCHILY.devminor", header.minor);
  const rdev = packDevice(major, minor);
  if (`${deviceNumbers({ rdev })}` === `${[major, minor]}`) return rdev;
  throw new FsError("EOVERFLOW", `Linux has no device ${major}:${minor}; leave the member out`);
}

function metadataOf(header: Header, records: Records, type: number, size: number): Metadata {
  const time = (key: string) => recordIn(records, key) && parseTime(`${recordIn(records, key)}`);
  const mtime = time("mtime") ?? parseTime(`${numberIn(header.mtime)}`);
  const isDevice = type === TYPE.characterDevice || type === TYPE.blockDevice;
  return {
    mode: type | (type === TYPE.symlink ? 0o777 : countOf([], "mode", header.mode) & PERMISSIONS),
    uid: countOf(records, "uid", header.uid),
    gid: countOf(records, "gid", header.gid),
    size,
    rdev: isDevice ? deviceOf(header, records) : 0,
    links: 1,
    atime: time("atime") ?? mtime,
    mtime,
    identity: "",
  };
}

/** The pieces must be in order, lie within the file, and account for all the data. */
function checkMap(map: number[], size: number, stored: number): void {
  let [end, total] = [0, 0];
  for (let at = 0; at < map.length; at += 2) {
    const [offset, length = Number.NaN] = [map[at]!, map[at + 1]];
    if (length === 0) continue;
    total += offset >= end && length > 0 ? length : Number.NaN;
    end = offset + length;
  }
  if (total !== stored || end > size) throw malformed("the map of its holes is wrong");
}

export class TarReader {
  /** Whether the archive had the block of zeros that should end it. */
  hasEnd = false;
  private globals: Records = [];
  private isFirst = true;
  /** Of the current member: its name, pairs of an offset and a length, and the bytes unread. */
  private path: Buffer | undefined;
  private map: number[] = [];
  private left = 0;

  constructor(private readonly input: Input) {}

  *next(): Thread<Member | undefined> {
    const found = yield* this.path ? naming(`after ${this.path}`, this.headers()) : this.headers();
    if (!found) return undefined;
    const { block, header, flag, records } = found;
    const name = recordIn(records, "GNU.sparse.name") ?? recordIn(records, "path");
    this.path = name ? textIn(name) : pathIn(header);
    return yield* naming(this.path, this.member(this.path, block, header, flag, records));
  }

  /** Pours the current member's data. */
  *writeTo(sink: Sink): Thread<void> {
    for (let at = 0; at < this.map.length; at += 2) {
      const end = this.map[at]! + this.map[at + 1]!;
      for (let position = this.map[at]!; position < end; position += chunkAt(position, end)) {
        yield* sink(position, yield* this.take(chunkAt(position, end)));
      }
    }
  }

  /** Reads to the end of the input, where a compressed stream has its checksum. */
  *isRestZero(): Thread<boolean> {
    for (let isAllZero = true; ; ) {
      const bytes = yield* this.input.take(CHUNK_BYTES);
      if (bytes.length === 0) return isAllZero;
      isAllZero &&= isZero(bytes);
      if (!isAllZero && this.isFirst) return false;
    }
  }

  /** A member's own header, and the records of those before it. Of each kind, the last counts. */
  private *headers() {
    const own: Record<string, Records> = {};
    for (; ; this.isFirst = false) {
      while (this.left > 0) yield* this.take(chunkAt(0, this.left));
      const block = yield* this.input.take(BLOCK);
      const header = decodeHeader(block);
      if (!header) return yield* this.end(block, Object.keys(own).length > 0);
      const flag = String.fromCharCode(header.flag || 0x30);
      if (!"xXgLKV".includes(flag)) {
        this.isFirst = false;
        const records = [own.L ?? [], own.K ?? [], this.globals, own.x ?? []].flat();
        return { block, header, flag, records };
      }
      const size = countOf([], "size", header.size);
      if (size > MAX_RECORDS_BYTES) throw malformed("a header is too long");
      this.left = padded(size);
      // A copy, so that a record that is kept does not keep a whole chunk of the input.
      const body = Buffer.from(yield* this.take(size));
      if (flag === "L") own.L = [["path", body]];
      else if (flag === "K") own.K = [["linkpath", body]];
      else if (flag === "g") this.globals = decodeRecords(body);
      else if (flag !== "V") own.x = decodeRecords(body);
    }
  }

  private *end(block: Buffer, isMemberBegun: boolean): Thread<undefined> {
    this.hasEnd = block.length === BLOCK && isZero(block);
    // Many other files start with zeros; an empty archive has nothing else.
    if (this.isFirst && !(this.hasEnd && (yield* this.isRestZero()))) {
      // bzip2 gives out a whole block of a damaged stream before it fails, with a better reason.
      yield* this.input.peek(CHUNK_BYTES);
      throw new FsError(
        "EINVAL",
        "it is not a directory, an image or a tar archive; give one of those, " +
          "plain or compressed with gzip, xz, zstd or bzip2",
      );
    }
    // The end is two blocks of zeros, so one that a name or data follows is a wiped header.
    if (isMemberBegun || !isZero(block) || !isZero(yield* this.input.peek(NAME_BYTES)))
      throw malformed("a header is wrong or cut short");
    return undefined;
  }

  private *member(
    path: Buffer,
    block: Buffer,
    header: Header,
    flag: string,
    records: Records,
  ): Thread<Member> {
    if (flag === "M" || recordIn(records, "GNU.volume.filename"))
      throw new FsError("ENOTSUP", "it continues another archive; unpack the set with tar -M");
    const isOldDirectory = "07".includes(flag) && path.at(-1) === SLASH;
    const type = isOldDirectory ? TYPE.directory : (TYPE_FLAGS[flag] ?? TYPE.file);
    let stored = "23456".includes(flag) ? 0 : countOf(records, "size", header.size);
    if (
      stored > 0 &&
      (flag === "1" || isOldDirectory) &&
      !(yield* this.isDataNext(records, stored))
    )
      stored = 0;
    if (stored > 0 && isOldDirectory) throw malformed("its name ends in a slash, but it has data");

    const oldMap = flag === "S" ? yield* this.oldMap(block, header) : undefined;
    this.left = padded(stored);
    const map = oldMap ?? (type === TYPE.file ? yield* this.paxMap(records) : undefined);
    stored -= padded(stored) - this.left;
    const sizeKey = `GNU.sparse.${recordIn(records, "GNU.sparse.size") ? "size" : "realsize"}`;
    const size = map ? countOf(records, sizeKey, SparseHeader.read(block, 0).realSize) : stored;
    this.map = map ?? [0, stored];
    checkMap(this.map, size, stored);
    const link = textIn(recordIn(records, "linkpath") ?? header.link);
    const metadata = metadataOf(header, records, type, size);
    return { path, flag, metadata, link, records, stored, pieces: this.map.length / 2 };
  }

  /** In pax a hard link may bring data. Older programs gave it a size, and yet no data. */
  private *isDataNext(records: Records, size: number): Thread<boolean> {
    const ahead = yield* this.input.peek(chunkAt(0, padded(size)) + BLOCK);
    return isZero(ahead) ? recordIn(records, "size") !== undefined : !decodeHeader(ahead);
  }

  private *oldMap(block: Buffer, header: Header): Thread<number[]> {
    if (isPosix(header))
      throw new FsError("ENOTSUP", "its holes are in star's format; make the archive with GNU tar");
    const numbers: number[] = [];
    for (let { map, hasMore } = SparseHeader.read(block, 0); ; ) {
      for (let at = 0; at < map.length && map[at] !== 0; at += LONG)
        numbers.push(numberIn(map.subarray(at, at + LONG)));
      if (!hasMore) return numbers;
      this.left = BLOCK;
      ({ map, hasMore } = SparseBlock.read(yield* this.take(BLOCK), 0));
    }
  }

  /** GNU's versions 0.0 and 0.1 have the map in records, and 1.0 in lines before the data. */
  private *paxMap(records: Records): Thread<number[] | undefined> {
    const major = `${recordIn(records, "GNU.sparse.major") ?? 0}`;
    if (major === "0") {
      const listed = records
        .filter(([key, value]) => /^GNU\.sparse\.(map|offset|numbytes)$/.test(key) && value.length)
        .flatMap(([, value]) => `${value}`.split(",").map(parseCount));
      return listed.length > 0 || recordIn(records, "GNU.sparse.size") ? listed : undefined;
    }
    if (major !== "1")
      throw new FsError("ENOTSUP", `its holes are in version ${major}; use --sparse-version=1.0`);
    const numbers: number[] = [];
    for (let rest = ""; numbers.length === 0 || numbers.length <= 2 * numbers[0]!; ) {
      const lines = (rest + (yield* this.take(BLOCK)).toString("latin1")).split("\n");
      rest = lines.pop()!;
      numbers.push(...lines.filter((line) => !line.startsWith("#")).map(parseCount));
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
