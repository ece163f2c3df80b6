/**
 * An undo file: what a repair overwrote, so that it can be put back.
 *
 * After its magic it is a list of records, one for each write of a sector: its number, a digest of
 * what was written, the old bytes, and a checksum of the record. Each is durable before its write
 * is made. A repair that is run again appends, so the first record of a sector has the original.
 */
import { createHash } from "node:crypto";
import { crc32 } from "node:zlib";
import { type Device, readBlock, SECTOR_SIZE } from "../device/device.js";
import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import { OverlayDevice } from "../device/overlay-device.js";
import { bytes, struct, u32, u64 } from "../encoding/struct.js";
import { superblockIn } from "../format/superblock.js";
import { syncDirectoryOf } from "../host/durable.js";
import { fs } from "../host/fs.js";
import type { Thread } from "../threads/thread.js";

const MAGIC = Buffer.from("PINTUNDO");
const Record = struct({ sector: u64, written: u32, old: bytes(SECTOR_SIZE), checksum: u32 });
/** The CRC of every sector that ends in the CRC of the rest, as a superblock does. */
const SEALED_CRC = 0x2144df1c;

const checksumOf = (record: Buffer) => crc32(record.subarray(0, Record.offsets.checksum));

/** A CRC would be the same for all superblocks, so theirs is a hash. */
function digestOf(sector: Buffer): number {
  const crc = crc32(sector);
  return crc === SEALED_CRC ? createHash("sha256").update(sector).digest().readUInt32LE() : crc;
}

/** For each sector: its original bytes, and the digests of all that it has held since. */
function readRecords(path: string): Map<number, { old: Buffer; states: Set<number> }> {
  const contents = fs.readFileSync(path);
  if (!contents.subarray(0, MAGIC.length).equals(MAGIC)) {
    throw new FsError("EINVAL", `${path} is not an undo file; name another file`);
  }
  const sectors = new Map<number, { old: Buffer; states: Set<number> }>();
  for (let at = MAGIC.length; at + Record.size <= contents.length; at += Record.size) {
    const { sector, written, old, checksum } = Record.read(contents, at);
    if (checksum !== checksumOf(contents.subarray(at))) {
      throw new FsError(
        "EIO",
        `${path} is damaged, so nothing was put back; restore the image from a copy`,
      );
    }
    if (!sectors.has(sector)) sectors.set(sector, { old, states: new Set([digestOf(old)]) });
    sectors.get(sector)!.states.add(written);
  }
  return sectors;
}

/** Every writer changes the superblock's salt or size, so it shows there if nowhere else. */
function* isAsLeft(device: Device, sectors: ReturnType<typeof readRecords>): Thread<boolean> {
  for (const [sector, { old, states }] of sectors) {
    if ((sector + 1) * SECTOR_SIZE > device.size) return false;
    const found = yield* readBlock(device, sector, SECTOR_SIZE);
    if (states.has(digestOf(found))) continue;
    // An earlier release kept only the CRC of a superblock, so only its size can be compared.
    const [was, is] = [superblockIn(old), superblockIn(found)];
    if (!states.has(SEALED_CRC) || !is || (was && was.blockCount !== is.blockCount)) return false;
  }
  return true;
}

/** Holds writes back until a flush, and saves what they will overwrite first. */
export class UndoDevice extends OverlayDevice {
  private constructor(
    inner: Device,
    private readonly path: string,
  ) {
    super(inner);
  }

  static *over(device: Device, path: string): Thread<UndoDevice> {
    try {
      if (!fs.statSync(path, { throwIfNoEntry: false })?.size) {
        fs.writeFileSync(path, MAGIC, { mode: 0o600, flush: true });
        syncDirectoryOf(path);
      } else if (!(yield* isAsLeft(device, readRecords(path)))) {
        throw new FsError("EEXIST", `${path} is the undo file of another repair; name a new file`);
      }
      // A kill may have left part of a record.
      const fd = fs.openSync(path, "r+");
      const { size } = fs.fstatSync(fd);
      fs.ftruncateSync(fd, size - ((size - MAGIC.length) % Record.size));
      fs.closeSync(fd);
    } catch (error) {
      if (error instanceof FsError) throw error;
      throw new FsError(
        errnoOf(error) ?? "EIO",
        `cannot write ${path}: ${reasonOf(error)}; name another file`,
      );
    }
    return new UndoDevice(device, path);
  }

  override *flush(): Thread<void> {
    const records: Buffer[] = [];
    for (const [sector, data] of this.sectors) {
      const old = yield* readBlock(this.inner, sector, SECTOR_SIZE);
      const record = Record.encode({ sector, written: digestOf(data), old, checksum: 0 });
      u32.write(record, Record.offsets.checksum, checksumOf(record));
      records.push(record);
    }
    if (records.length > 0)
      fs.writeFileSync(this.path, Buffer.concat(records), { flag: "a", flush: true });
    for (const [sector, data] of this.sectors) yield* this.inner.write(sector, [data]);
    this.sectors.clear();
    yield* this.inner.flush();
  }
}

/** Returns how many bytes it put back. If it is cut short, it can be run again. */
export function* undo(device: Device, path: string, force = false): Thread<number> {
  const sectors = readRecords(path);
  if (!force && !(yield* isAsLeft(device, sectors))) {
    const cause = `${device.name} is another image, or has been written to since that repair`;
    throw new FsError("EINVAL", `${cause}; undoing would damage it, and takes --force`);
  }
  for (const [sector, { old }] of sectors) {
    if ((sector + 1) * SECTOR_SIZE <= device.size) yield* device.write(sector, [old]);
  }
  yield* device.flush();
  return sectors.size * SECTOR_SIZE;
}
