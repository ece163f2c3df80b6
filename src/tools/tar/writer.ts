/** Writes a tree of a volume as a pax archive, with holes in GNU tar's sparse format 1.0. */
import { Header } from "tar/header";
import { Visited } from "../../api/tree.js";
import { componentsOf, joinPath } from "../../api/walk.js";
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
import { encodeRecords, formatTime, type Records, recordsOf } from "./pax.js";
import { BLOCK, TYPE_FLAGS } from "./reader.js";

type HeaderData = ConstructorParameters<typeof Header>[0] & object;

const SHORT_NAME = 99;
const MAX_OCTAL_TIME = 8 ** 11;
const ZEROS = Buffer.alloc(2 * BLOCK);
const NOTHING = Buffer.alloc(0);
const headerBlock = Buffer.alloc(BLOCK);

/** The bytes are good until the next call. */
function headerOf(flag: string, fields: object): Buffer {
  const header = new Header({
    mode: 0o644,
    uid: 0,
    gid: 0,
    mtime: new Date(0),
    ...fields,
  } as HeaderData);
  header.type = flag as Header["type"];
  header.encode(headerBlock.fill(0));
  return headerBlock;
}

/** For the fixed header, which takes only so much ASCII. A record then has the real name. */
function standIn(name: Buffer): string {
  return name
    .toString("latin1")
    .replace(/[^ -~]/g, "_")
    .slice(0, SHORT_NAME);
}

export class TarWriter {
  private readonly firstNames = new Map<number, Buffer>();
  private readonly visited = new Visited();
  private readonly pending = Buffer.allocUnsafeSlow(CHUNK_BYTES);
  private used = 0;

  constructor(
    private readonly tree: ImageTree,
    private readonly output: Output,
    private readonly options: Pick<CopyOptions, "pace" | "onWarning">,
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
    yield* this.options.pace.note(1, 0);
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
    if (standIn(link) !== link.toString("latin1")) note("linkpath", link);
    if (standIn(name) !== name.toString("latin1") && !isSparse) note("path", name);
    const map = [...ranges.map(([start, end]) => [start, end - start]), [inode.size, 0]];
    const mapText = Buffer.from(isSparse ? `${[map.length, ...map.flat()].join("\n")}\n` : "");
    if (isSparse) {
      for (const [key, value] of Object.entries({ major: 1, minor: 0, name, realsize: inode.size }))
        note(`GNU.sparse.${key}`, value);
    }
    const size = Math.ceil(mapText.length / BLOCK) * BLOCK + stored;
    const extended = encodeRecords(records);
    yield* this.put(headerOf("x", { path: "PaxHeader", size: extended.length }));
    yield* this.put(extended, true);

    const [devmaj, devmin] = deviceNumbers(inode);
    const flag = firstName ? "1" : Object.keys(TYPE_FLAGS).find((key) => TYPE_FLAGS[key] === type)!;
    const seconds = Math.min(Math.max(0, mtime.sec), MAX_OCTAL_TIME - 1);
    const path = standIn(isSparse ? Buffer.concat([Buffer.from("GNUSparseFile.0/"), name]) : name);
    const mode = inode.mode & PERMISSIONS;
    yield* this.put(
      headerOf(flag, {
        path,
        linkpath: standIn(link),
        mode,
        uid,
        gid,
        size,
        mtime: new Date(1000 * seconds),
        devmaj,
        devmin,
      }),
    );
    yield* this.put(mapText, true);
    if (hasData) yield* tree.read(place, undefined, (_, bytes) => this.putData(bytes));
    yield* this.put(NOTHING, true);
  }

  private *putData(bytes: Buffer): Thread<void> {
    yield* this.put(bytes);
    yield* this.options.pace.note(0, bytes.length);
  }

  private *put(bytes: Buffer, padded = false): Thread<void> {
    for (let done = 0; done < bytes.length; ) {
      const count = bytes.copy(this.pending, this.used, done);
      done += count;
      this.used += count;
      if (this.used < this.pending.length) continue;
      yield* this.output(this.pending);
      this.used = 0;
    }
    if (padded && this.used % BLOCK > 0)
      yield* this.put(ZEROS.subarray(BLOCK + (this.used % BLOCK)));
  }
}
