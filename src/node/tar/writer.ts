/** Writes a tree of a volume as a pax archive, with holes in GNU tar's sparse format 1.0. */
import { isAscii, isUtf8 } from "node:buffer";
import { Visited } from "../../api/tree.js";
import { componentsOf, joinPath, SLASH } from "../../api/walk.js";
import {
  deviceNumbers,
  type Inode,
  isDirectory,
  PERMISSIONS,
  TYPE,
  typeOf,
} from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import type { CopyOptions } from "../copy/copier.js";
import type { ImageTree } from "../copy/image-tree.js";
import type { Output } from "../copy/streams.js";
import { CHUNK_BYTES, descend, type Place } from "../copy/tree.js";
import {
  BLOCK,
  encodeHeader,
  fitsInOctal,
  LONG,
  NAME_BYTES,
  padded,
  TYPE_FLAGS,
} from "./header.js";
import { encodeRecords, formatTime, type Records, recordsOf } from "./pax.js";

const MAX_OCTAL_TIME = 8 ** 11;
const ZEROS = Buffer.alloc(2 * BLOCK);
const NOTHING = Buffer.alloc(0);
const RECORDS_NAME = Buffer.from("PaxHeader");

/** A record is UTF-8 unless it says otherwise, so other bytes stay in the header if they fit. */
function needsRecord(name: Buffer): boolean {
  return name.length > NAME_BYTES || (!isAscii(name) && isUtf8(name));
}

/** What fits in the header. If that ended in a slash, some readers would see a directory. */
function shortened(name: Buffer): Buffer {
  if (name.length <= NAME_BYTES) return name;
  return name.subarray(0, name[NAME_BYTES - 1] === SLASH ? NAME_BYTES - 1 : NAME_BYTES);
}

export class TarWriter {
  private readonly firstNames = new Map<number, Buffer>();
  private readonly visited = new Visited();
  private readonly pending = Buffer.allocUnsafeSlow(CHUNK_BYTES);
  private used = 0;

  constructor(
    private readonly tree: ImageTree,
    private readonly output: Output,
    private readonly options: Pick<CopyOptions, "progress" | "onWarning">,
  ) {}

  /** A directory's members are named from `.`, and a lone file by its own name. */
  *writeAll(path: Buffer): Thread<void> {
    const top = { path };
    const name = isDirectory(yield* this.tree.resolve(top, true))
      ? Buffer.from(".")
      : componentsOf(path).at(-1)!;
    const belowAt = joinPath(path, name).length - name.length;
    yield* descend(top, (place) =>
      this.visit(place, place === top ? name : joinPath(name, place.path.subarray(belowAt))),
    );
    yield* this.put(ZEROS);
    yield* this.output(this.pending.subarray(0, this.used));
  }

  private *visit(place: Place, member: Buffer): Thread<string[]> {
    const inode = yield* this.tree.resolve(place);
    if (typeOf(inode) === TYPE.socket) {
      this.options.onWarning(`left out the socket ${this.tree.label(place.path)}`);
    } else yield* this.writeMember(place, member, inode);
    yield* this.options.progress.advance(1, 0);
    if (!isDirectory(inode)) return [];
    this.visited.enter(inode);
    return yield* this.tree.list(place);
  }

  private *writeMember(place: Place, plainName: Buffer, inode: Inode): Thread<void> {
    const { tree } = this;
    const { number, uid, gid, mtime, atime } = inode;
    const type = typeOf(inode);
    const name = type === TYPE.directory ? Buffer.concat([plainName, Buffer.from("/")]) : plainName;
    const firstName = this.firstNames.get(number);
    if (inode.links > 1 && type !== TYPE.directory && !firstName) this.firstNames.set(number, name);
    const link = firstName ?? (type === TYPE.symlink ? yield* tree.readLink(place) : NOTHING);
    const hasData = type === TYPE.file && !firstName;
    const ranges = hasData ? yield* tree.rangesOf(inode) : [];
    const stored = ranges.reduce((sum, [start, end]) => sum + end - start, 0);
    const isSparse = hasData && stored < inode.size;

    const records: Records = firstName ? [] : recordsOf(yield* tree.xattrs(place));
    const note = (key: string, value: unknown) =>
      records.push([key, Buffer.isBuffer(value) ? value : Buffer.from(`${value}`)]);
    note("mtime", formatTime(mtime));
    note("atime", formatTime(atime));
    const recorded = [
      isSparse || needsRecord(name) ? name : NOTHING,
      needsRecord(link) ? link : NOTHING,
    ];
    if (!recorded.every(isUtf8)) note("hdrcharset", "BINARY");
    if (needsRecord(link)) note("linkpath", link);
    if (needsRecord(name) && !isSparse) note("path", name);
    const map = [...ranges.map(([start, end]) => [start, end - start]), [inode.size, 0]];
    const mapText = Buffer.from(isSparse ? `${[map.length, ...map.flat()].join("\n")}\n` : "");
    if (isSparse) {
      for (const [key, value] of Object.entries({ major: 1, minor: 0, name, realsize: inode.size }))
        note(`GNU.sparse.${key}`, value);
    }
    const size = padded(mapText.length) + stored;
    if (!fitsInOctal(uid)) note("uid", uid);
    if (!fitsInOctal(gid)) note("gid", gid);
    if (!fitsInOctal(size, LONG) && !isSparse) note("size", size);
    const extended = encodeRecords(records);
    yield* this.put(encodeHeader("x", RECORDS_NAME, NOTHING, { size: extended.length }));
    yield* this.put(extended, true);

    const [major, minor] = deviceNumbers(inode);
    const flag = firstName ? "1" : Object.keys(TYPE_FLAGS).find((key) => TYPE_FLAGS[key] === type)!;
    const seconds = Math.min(Math.max(0, mtime.sec), MAX_OCTAL_TIME - 1);
    const path = shortened(
      isSparse ? Buffer.concat([Buffer.from("GNUSparseFile.0/"), name]) : name,
    );
    const mode = inode.mode & PERMISSIONS;
    yield* this.put(
      encodeHeader(flag, path, link, { mode, uid, gid, size, mtime: seconds, major, minor }),
    );
    yield* this.put(mapText, true);
    if (hasData) yield* tree.read(place, undefined, (_, bytes) => this.putData(bytes));
    yield* this.put(NOTHING, true);
  }

  private *putData(bytes: Buffer): Thread<void> {
    yield* this.put(bytes);
    yield* this.options.progress.advance(0, bytes.length);
  }

  private *put(bytes: Buffer, isLast = false): Thread<void> {
    for (let done = 0; done < bytes.length; ) {
      const count = bytes.copy(this.pending, this.used, done);
      done += count;
      this.used += count;
      if (this.used < this.pending.length) continue;
      yield* this.output(this.pending);
      this.used = 0;
    }
    if (isLast && this.used % BLOCK > 0)
      yield* this.put(ZEROS.subarray(BLOCK + (this.used % BLOCK)));
  }
}
