/** Any block, field by field. The fields come from the tables that the filesystem itself uses. */
import { isZero, readBlock } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { type Field, time, u32 } from "../../encoding/struct.js";
import type { Time } from "../../encoding/time.js";
import { hasBit } from "../../format/bitmap.js";
import { DirectoryNode, EntryHead, entrySize, Header } from "../../format/directory-node.js";
import {
  FLAG,
  type Inode,
  InodeFields,
  isDirectory,
  isInline,
  ORPHAN_LINKS_AT,
  OrphanLinks,
  POINTER_SIZE,
  XATTRS_AT,
} from "../../format/inode.js";
import { LEVEL_ROLES, LOG_START } from "../../format/layout.js";
import { CommitRecord, Tag } from "../../format/log-record.js";
import { type Pointer, pointersIn } from "../../format/pointers.js";
import { PieceHeader, Row, Saved } from "../../format/snapshots.js";
import { SummaryFields } from "../../format/summary.js";
import { CHECKSUM_AT, SuperblockFields } from "../../format/superblock.js";
import type { Snapshot } from "../../snapshots/catalogue.js";
import type { Thread } from "../../threads/thread.js";
import type { Atlas } from "./atlas.js";
import type { Decoded, DecodedField } from "./data.js";
import { type describeLog, isoTime, typeName } from "./describe.js";
import { nameOf, newestUser, type Part } from "./snapshot-blocks.js";

export type Log = ReturnType<typeof describeLog> extends Thread<infer T> ? T : never;

const ROW_BYTES = 16;
const COPIES_SHOWN = 3;
const hex = (value: number) => `0x${value.toString(16).padStart(8, "0")}`;
export const span = (first: number, count: number) =>
  count === 1 ? `${first}` : `${first}-${first + count - 1}`;
const asText = (bytes: Buffer) => bytes.toString("latin1").replace(/[^ -~]/g, ".");

function shown(name: string, value: unknown, bytes: Buffer): string {
  if (name === "magic") return JSON.stringify(asText(bytes));
  if (name === "label") return JSON.stringify(bytes.toString().replace(/\0+$/, ""));
  if (Buffer.isBuffer(value)) return value.toString("hex");
  if (typeof value === "object") return isoTime(value as Time);
  if (name === "mode")
    return `${(value as number).toString(8)} (${typeName({ mode: value as number })})`;
  if (name === "flags")
    return `${value} (${
      Object.entries(FLAG)
        .flatMap(([flag, bit]) => ((value as number) & bit ? flag : []))
        .join(", ") || "none"
    })`;
  return /checksum/i.test(name) ? hex(value as number) : `${value}`;
}

type Structure = { members: [string, Field<unknown>][]; offsets: object };

class Decoder {
  readonly fields: DecodedField[] = [];

  constructor(
    private readonly atlas: Atlas,
    private readonly data: Buffer,
  ) {}

  /** As what `block` is, which differs from where the bytes lie for a copy in the log. */
  decode(block: number): void {
    const { layout } = this.atlas.volume.disk;
    const { role } = this.atlas.regionOf(block);
    const level = LEVEL_ROLES.indexOf(role as "data");
    if (role === "superblock") {
      this.struct(SuperblockFields, 0);
      this.add(CHECKSUM_AT, u32.size, "checksum", hex(u32.read(this.data, CHECKSUM_AT)));
    } else if (role === "summary") this.struct(SummaryFields, 0);
    else if (role === "free map") this.freeMap(layout.groupOf(block));
    else if (role === "checksums") this.checksums(block);
    else if (role === "inode") this.inode(block);
    else if (role === "directory") this.node(0);
    else if (level > 0)
      this.pointers(block, { holder: 0, offset: 0, block, unwritten: false, level, index: 0 });
    else this.rows(0, this.data.length, "bytes");
  }

  record({ blocks }: Log[number]): void {
    this.struct(CommitRecord, 0);
    for (const [index, { block, at }] of blocks.entries()) {
      const offset = CommitRecord.size + index * Tag.size;
      if (offset + Tag.size <= this.data.length)
        this.add(
          offset,
          Tag.size,
          "tag",
          `block ${block}, ${this.atlas.labelOf(block)}, is in block ${at}`,
        );
    }
  }

  /** A row or an entry may begin in the piece before, or end in the next. */
  piece({ role, pieces }: Extract<Part, { pieces: number[] }>, block: number): void {
    const { snapshots } = this.atlas.volume.disk.monitor.snapshots.catalogue;
    const room = this.data.length - PieceHeader.size;
    const before = (pieces.indexOf(block) >> 1) * room;
    const end = PieceHeader.size + Math.min(room, PieceHeader.read(this.data, 0).length);
    this.struct(PieceHeader, 0);
    let at = PieceHeader.size - (role === "snapshot list" ? before % Saved.size : before);
    for (let index = 0; at < end; index++) {
      const nameBytes = snapshots[index]?.name.length ?? room;
      const next = at + (role === "snapshot list" ? Saved.size : Row.size + nameBytes);
      if (at < PieceHeader.size || next > end)
        this.rows(Math.max(at, PieceHeader.size), Math.min(next, end), "part");
      else if (role === "snapshot table") {
        this.struct(Row, at);
        const name = this.data.toString("utf8", at + Row.size, next);
        this.add(at + Row.size, nameBytes, "name", JSON.stringify(name));
      } else {
        const { block: saved, place } = Saved.read(this.data, at);
        this.add(at, Saved.size, "entry", `the old block ${saved} is in block ${place}`);
      }
      at = next;
    }
  }

  /** Rows of plain bytes. Those that are all zeros join into one. */
  rows(from: number, to: number, name: string): void {
    for (let at = from, end = at; at < to; at = end) {
      while (end < to && isZero(this.data.subarray(end, Math.min(to, end + ROW_BYTES))))
        end = Math.min(to, end + ROW_BYTES);
      if (end > at) this.add(at, end - at, name, `${end - at} zeros`);
      else {
        end = Math.min(to, at + ROW_BYTES);
        this.add(at, end - at, name, asText(this.data.subarray(at, end)));
      }
    }
  }

  private add(offset: number, size: number, name: string, value: string): void {
    const bytes = this.data.toString("hex", offset, offset + Math.min(size, ROW_BYTES));
    this.fields.push({ offset, size, name, value, bytes });
  }

  private struct(struct: Structure, start: number, prefix = ""): void {
    for (const [name, field] of struct.members) {
      const at = start + (struct.offsets as Record<string, number>)[name]!;
      if ("members" in field && field !== time)
        this.struct(field as Field<unknown> & Structure, at, `${prefix}${name}.`);
      else
        this.add(
          at,
          field.size,
          prefix + name,
          shown(name, field.read(this.data, at), this.data.subarray(at, at + field.size)),
        );
    }
  }

  private inode(block: number): void {
    const { shape } = this.atlas.volume.disk;
    const inode = InodeFields.read(this.data, 0);
    this.struct(InodeFields, 0);
    if (inode.flags & FLAG.orphan) this.struct(OrphanLinks, ORPHAN_LINKS_AT);
    if (shape.faultOf(inode, block)) this.rows(XATTRS_AT, this.data.length, "bytes");
    else this.body(inode);
  }

  private body(inode: Inode): void {
    const { shape } = this.atlas.volume.disk;
    const xattrBlocks = shape.xattrPointers(inode, this.data);
    for (const [index, at] of xattrBlocks.entries())
      this.add(XATTRS_AT + index * POINTER_SIZE, POINTER_SIZE, "xattr pointer", `block ${at}`);
    if (xattrBlocks.length === 0) this.rows(XATTRS_AT, XATTRS_AT + inode.xattrBytes, "xattrs");
    if (!isInline(inode)) this.pointers(inode.number);
    else if (isDirectory(inode)) this.node(shape.bodyAt);
    else this.rows(shape.bodyAt, Math.min(this.data.length, shape.bodyAt + inode.size), "contents");
  }

  private pointers(block: number, via?: Pointer): void {
    const pointers = pointersIn(this.atlas.volume.disk.shape, block, this.data, via);
    for (let at = 0, count = 1; at < pointers.length; at += count) {
      const first = pointers[at]!;
      const follows = (next: Pointer | undefined) =>
        next?.level === 0 &&
        next.block === first.block + count &&
        next.index === first.index + count &&
        next.unwritten === first.unwritten;
      for (count = 1; first.level === 0 && follows(pointers[at + count]); ) count++;
      const { index } = this.atlas.regionOf(first.block);
      const what =
        first.level > 0
          ? `the ${LEVEL_ROLES[first.level]}`
          : `file block ${span(index ?? first.index, count)}`;
      const value =
        `${what} is block ${span(first.block, count)}` +
        `${first.unwritten ? " (set aside, not written)" : ""}`;
      this.add(
        first.offset,
        count * POINTER_SIZE,
        count > 1 ? `${count} pointers` : "pointer",
        value,
      );
    }
  }

  private node(start: number): void {
    this.struct(Header, start);
    try {
      const node = new DirectoryNode(this.data, start);
      let at = start + Header.size;
      for (const { key, target, type, name } of node.entries()) {
        const leadsTo =
          node.level > 0
            ? `from here on, node ${target}`
            : `${JSON.stringify(name.toString())} is inode ${target}, a ` +
              `${typeName({ mode: type })}`;
        this.add(
          at,
          EntryHead.size + name.length,
          "entry",
          `key 0x${key.toString(16)}: ${leadsTo}`,
        );
        at += entrySize(name);
      }
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      this.rows(start + Header.size, this.data.length, "bytes");
    }
  }

  private freeMap(group: number): void {
    const { layout } = this.atlas.volume.disk;
    const first = layout.groupStart(group);
    const size = layout.groupEnd(group) - first;
    for (let bit = 0, end = 0; bit < size; bit = end) {
      const isUsed = hasBit(this.data, bit);
      while (end < size && hasBit(this.data, end) === isUsed) end++;
      this.add(
        bit >> 3,
        ((end + 7) >> 3) - (bit >> 3),
        `bits ${span(bit, end - bit)}`,
        `block ${span(first + bit, end - bit)}: ${isUsed ? "in use" : "free"}`,
      );
    }
  }

  private checksums(block: number): void {
    const { layout } = this.atlas.volume.disk;
    const start = layout.groupStart(layout.groupOf(block));
    const first = start + (block - layout.checksumBlock(start)) * layout.checksumsPerBlock;
    for (let at = 0; at < this.data.length; at += u32.size) {
      const entry = u32.read(this.data, at);
      if (entry !== 0) this.add(at, u32.size, `block ${first + at / u32.size}`, hex(entry));
    }
  }
}

function verdict(actual: number, wanted: number | undefined): string[] {
  if (wanted === undefined) return [];
  return wanted === actual
    ? [`Its checksum, ${hex(actual)}, is right.`]
    : [`It FAILS its checksum: that is ${hex(actual)}, and should be ${hex(wanted)}.`];
}

/** The snapshot whose files tell what a held block or a saved copy is. */
export function* originOf(atlas: Atlas, block: number): Thread<Snapshot | undefined> {
  const part = atlas.parts.get(block);
  if (part?.role === "saved copy")
    return yield* newestUser(atlas.volume.disk, part.entry.block, part.snapshot);
  if (atlas.regionOf(block).role === "held") return yield* newestUser(atlas.volume.disk, block);
  return undefined;
}

/** A block that only snapshots have. No copy in the log concerns it. */
function* decodeKept(atlas: Atlas, block: number): Thread<Decoded> {
  const { device, layout, monitor, environment } = atlas.volume.disk;
  const data = yield* readBlock(device, block, layout.blockSize);
  const [part, label] = [atlas.parts.get(block), atlas.labelOf(block)];
  if (part && part.role !== "saved copy") {
    const decoder = new Decoder(atlas, data);
    decoder.piece(part, block);
    const at = part.pieces.indexOf(block);
    const place = `It is piece ${(at >> 1) + 1} of ${part.pieces.length / 2}`;
    const notes = [`${place}, and block ${part.pieces[at ^ 1]} is its twin.`];
    if (monitor.snapshots.flaws.blocks.includes(block)) notes.push("It FAILS its checksum.");
    return { block, label, notes, fields: decoder.fields };
  }
  const home = part?.entry.block ?? block;
  const origin = yield* originOf(atlas, block);
  const then = origin ? yield* atlas.of(origin) : atlas;
  const { role, owner, unwritten } = then.regionOf(home);
  const decoder = new Decoder(then, data);
  const notes = [
    part
      ? `It has what block ${home} held before the live volume overwrote that.`
      : "The live volume has freed it, but it is not given out while a snapshot uses it.",
  ];
  if (origin && role !== "free") notes.push(`In ${nameOf(origin)} it is: ${then.labelOf(home)}.`);
  const moved = part ? [] : olderCopies(atlas, block);
  const wanted = part ? part.entry.checksum : yield* monitor.storedChecksum(block);
  notes.push(...moved, ...(unwritten ? [] : verdict(environment.crc32(data, home), wanted)));
  decoder.decode(home);
  const file = owner && { inode: owner, path: then.paths.of(owner) };
  return { block, label, ...file, notes, fields: decoder.fields };
}

/** Where snapshots have what a block held before it was overwritten. */
function olderCopies({ volume }: Atlas, block: number): string[] {
  const notes = volume.disk.monitor.snapshots.catalogue.snapshots.flatMap((snapshot) => {
    const place = snapshot.saved.get(block)?.place;
    return place ? `The version of ${nameOf(snapshot)} is in block ${place}.` : [];
  });
  return notes.slice(-COPIES_SHOWN);
}

/** Shows a block as the last commit has it, even if it fails its checksum. */
export function* decodeBlock(atlas: Atlas, block: number, log: Log): Thread<Decoded> {
  const { device, layout, monitor, summary } = atlas.volume.disk;
  if (!(block < layout.blockCount)) {
    throw new FsError(
      "EINVAL",
      `there is no block ${block}; choose one from 0 to ${layout.blockCount - 1}`,
    );
  }
  const { role, owner, index, unwritten } = atlas.regionOf(block);
  if (role === "held" || atlas.parts.has(block)) return yield* decodeKept(atlas, block);
  const copy = monitor.log.copies.get(block);
  const data = yield* readBlock(device, copy ? LOG_START + copy.position : block, layout.blockSize);
  const decoder = new Decoder(atlas, data);
  const notes: string[] = [];
  let label = atlas.labelOf(block);
  const isUnused = layout.groupOf(block) >= summary.initialisedGroups;
  const transaction = role === "log" ? log.findLast(({ record }) => record <= block) : undefined;
  const original = transaction?.blocks.find(({ at }) => at === block)?.block;

  if (index !== undefined)
    notes.push(`It is block ${index} of the file, from byte ${index * layout.blockSize}.`);
  if (unwritten) notes.push("It is set aside but not written, so the file reads zeros there.");
  if (copy)
    notes.push(
      `Its newest version, shown here, is in the log at block ${LOG_START + copy.position}.`,
    );
  if (
    isUnused ||
    role === "free" ||
    (role === "log" && !original && transaction?.record !== block)
  ) {
    notes.push("It is not in use, so its bytes mean nothing.");
    decoder.rows(0, data.length, "bytes");
  } else if (original) {
    label = `log: ${atlas.labelOf(original)}`;
    notes.push(
      `It is a copy of block ${original}, in the transaction at block ${transaction!.record}.`,
    );
    decoder.decode(original);
  } else if (transaction) {
    label = "log: commit record";
    decoder.record(transaction);
  } else {
    decoder.decode(block);
    const hasEntry = !copy && layout.isJournaled(block) && !unwritten;
    const wanted = hasEntry ? yield* monitor.storedChecksum(block) : copy?.checksum;
    const actual = atlas.volume.disk.environment.crc32(data, block);
    notes.push(...verdict(actual, wanted), ...olderCopies(atlas, block));
    if (layout.isJournaled(block) && monitor.snapshots.mustSave(block))
      notes.push("A snapshot shares it, so a checkpoint will copy it before overwriting it.");
  }
  return {
    block,
    label,
    ...(owner && { inode: owner, path: atlas.paths.of(owner) }),
    notes,
    fields: decoder.fields,
  };
}
