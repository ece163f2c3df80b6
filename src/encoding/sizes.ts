/** Sizes as people type and read them. Every unit is a power of 1024. */
import { SECTOR_SIZE } from "../device/device.js";
import { FsError } from "../device/errors.js";

const UNITS = "BKMGTP";

export function parseSize(size: string | number): number {
  if (typeof size === "number" && Number.isFinite(size) && size >= 0) return Math.floor(size);
  const match = /^(\d+\.?\d*|\.\d+)\s*(?:([KMGTP])(?:I?B|I)?|B|BYTES?)?$/.exec(
    String(size).trim().toUpperCase(),
  );
  if (!match) {
    throw new FsError("EINVAL", `"${size}" is not a size; write it like 64M, 1.5G or "1 GiB"`);
  }
  return Math.floor(Number(match[1]) * 1024 ** UNITS.indexOf(match[2] ?? "B"));
}

export function formatSize(bytes: number): string {
  let power = 0;
  while (bytes >= 1024 ** (power + 1) && power < UNITS.length - 1) power++;
  const amount = Number((bytes / 1024 ** power).toFixed(1));
  return power === 0 ? `${amount} bytes` : `${amount} ${UNITS[power]}iB`;
}

/** A size as it would be typed, with nothing rounded away. */
export function exactSize(bytes: number): string {
  let power = 0;
  while (bytes > 0 && bytes % 1024 ** (power + 1) === 0 && power < UNITS.length - 1) power++;
  return `${bytes / 1024 ** power}${UNITS[power]}`;
}

/** Where a volume starts in its image. Besides a size, it takes sectors as fdisk counts: 2048s. */
export function parseOffset(offset: string | number = 0): number {
  const sectors = /^\s*(\d+)\s*s\s*$/i.exec(String(offset));
  const bytes = sectors ? Number(sectors[1]) * SECTOR_SIZE : parseSize(offset);
  if (bytes % SECTOR_SIZE === 0) return bytes;
  throw new FsError(
    "EINVAL",
    `an offset of ${bytes} bytes is not whole sectors; give a multiple of 512`,
  );
}
