/** The fastest CRC32 that Node has. */
import { crc32 } from "node:zlib";
import type { Crc32 } from "../encoding/crc32.js";
import { loadPackage } from "./packages.js";

/** So many bytes are worth the few milliseconds that loading the faster code takes once. */
const WORTH_LOADING_BYTES = 256 * 1024;

let loaded: Crc32 | undefined;

/** With the CPU's carry-less multiplication, where that package is installed. */
export function fastCrc32(): Crc32 {
  try {
    loaded ??= loadPackage<{ crc32: Crc32 }>("@node-rs/crc32").crc32;
  } catch {
    loaded = crc32;
  }
  return loaded;
}

/** Starts with zlib's, and turns to the faster code once that pays. */
export function adaptiveCrc32(): Crc32 {
  let bytes = 0;
  let sum: Crc32 = crc32;
  return (data, start) => {
    if (bytes < WORTH_LOADING_BYTES) {
      bytes += data.length;
      if (bytes >= WORTH_LOADING_BYTES) sum = fastCrc32();
    }
    return sum(data, start);
  };
}
