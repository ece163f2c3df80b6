/** Loop devices: what lies beneath one, and making one that goes away with its last user. */

import { errnoOf } from "../../device/errors.js";
import { fs } from "../fs.js";
import { cFunction, checked } from "./libc.js";

const LOOP_CTL_GET_FREE = 0x4c82;
const LOOP_GET_STATUS64 = 0x4c05;
const LOOP_CONFIGURE = 0x4c0a;
const FLAG = { readOnly: 1, autoClear: 4 };
/** Of `struct loop_config`. */
const CONFIG = { size: 304, fd: 0, offset: 32, limit: 40, flags: 60 };
/** Of `struct loop_info64`. */
const STATUS = { size: 232, dev: 0, ino: 8, rdev: 16 };
const ATTEMPTS = 16;

const ioctl = cFunction("ioctl", () => ["int", "int", "ulong", "void *"]);

function withFile<T>(path: string, flags: string, use: (fd: number) => T): T {
  const fd = fs.openSync(path, flags);
  try {
    return use(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** What stat(2) would say of the file or the device beneath a loop device. */
export function loopStatus(path: string): { dev: bigint; ino: bigint; rdev: bigint } {
  const status = Buffer.alloc(STATUS.size);
  withFile(path, "r", (fd) => checked(ioctl()(fd, LOOP_GET_STATUS64, status)));
  const field = (name: keyof typeof STATUS) => status.readBigUInt64LE(STATUS[name]);
  return { dev: field("dev"), ino: field("ino"), rdev: field("rdev") };
}

/** The caller closes `fd` once something else holds the device. */
export function attachLoopDevice(image: string, offset: number, size: number, readOnly: boolean) {
  const access = readOnly ? "r" : "r+";
  return withFile(image, access, (backing) => {
    const config = Buffer.alloc(CONFIG.size);
    config.writeUInt32LE(backing, CONFIG.fd);
    config.writeBigUInt64LE(BigInt(offset), CONFIG.offset);
    config.writeBigUInt64LE(BigInt(size), CONFIG.limit);
    config.writeUInt32LE(FLAG.autoClear | (readOnly ? FLAG.readOnly : 0), CONFIG.flags);
    for (let attempt = 1; ; attempt++) {
      const number = withFile("/dev/loop-control", "r+", (control) =>
        checked(ioctl()(control, LOOP_CTL_GET_FREE, null)),
      );
      const path = `/dev/loop${number}`;
      const fd = fs.openSync(path, access);
      try {
        checked(ioctl()(fd, LOOP_CONFIGURE, config));
        return { path, fd };
      } catch (error) {
        fs.closeSync(fd);
        // Somebody else took the same free device first.
        if (errnoOf(error) !== "EBUSY" || attempt === ATTEMPTS) throw error;
      }
    }
  });
}
