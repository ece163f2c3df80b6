/** Any block, field by field. The fields come from the tables that the filesystem itself uses. */
import { isZero, readBlock } from "../../device/device.js";
import { FsError } from "../../device/errors.js";
import { type Field, u32 } from "../../encoding/struct.js";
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
import { SummaryFields } from "../../format/summary.js";
import { CHECKSUM_AT, SuperblockFields } from "../../format/superblock.js";
import type { Thread } from "../../threads/thread.js";
import type { Atlas } from "./atlas.js";
import type { Decoded, DecodedField } from "./data.js";
import { type describeLog, isoTime, typeName } from "./describe.js";

export type Log = ReturnType<typeof describeLog> extends Thread<infer T> ? T : never;

const ROW_BYTES = 16;
const hex = (value: number) => `0x${value.toString(16).padStart(8, "0")}`;
export const span = (first: number, count: number) =>
  count === 1 ? `${first}` : `${first}-${first + count - 1}`;
const asText = (bytes: Buffer) => bytes.toString("latin1").replace(/[^ -~]/g, ".");

function shown(name: string, value: unknown, bytes: Buffer): string {
  if (name === "magic") return JSON.stringify(asText(bytes));
  if (name === "label") return JSON.stringify(bytes.toString().replace(/\0+$/, ""));
  if (Buffer.isBuffer(value)) return value.toString("hex");
  if (typeof value === "object")
    return "sec" in value! ? isoTime(value as Time) : JSON.stringify(value);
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

  private struct(
    struct: { members: [string, Field<unknown>][]; offsets: object },
    start: number,
  ): void {
    for (const [name, field] of struct.members) {
      const at = start + (struct.offsets as Record<string, number>)[name]!;
      this.add(
        at,
        field.size,
        name,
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
    if (wanted === actual) notes.push(`Its checksum, ${hex(actual)}, is right.`);
    else if (wanted !== undefined)
      notes.push(`It FAILS its checksum: that is ${hex(actual)}, and should be ${hex(wanted)}.`);
  }
  return {
    block,
    label,
    ...(owner && { inode: owner, path: atlas.paths.of(owner) }),
    notes,
    fields: decoder.fields,
  };
}
