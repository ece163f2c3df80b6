/** A loop device over an image, which goes away by itself when its last user has closed it. */
import { closeSync, openSync } from "node:fs";
import { errnoOf } from "./errors.js";
import { cFunction, checked } from "./libc.js";

const LOOP_CTL_GET_FREE = 0x4c82;
const LOOP_CONFIGURE = 0x4c0a;
const FLAG = { readOnly: 1, autoClear: 4 };
/** Of `struct loop_config`. */
const CONFIG = { size: 304, fd: 0, offset: 32, flags: 60 };
const ATTEMPTS = 16;

const ioctl = cFunction("ioctl", () => ["int", "int", "ulong", "void *"]);

function withFile<T>(path: string, flags: string, use: (fd: number) => T): T {
  const fd = openSync(path, flags);
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** The caller closes `fd` once something else holds the device. */
export function attachLoopDevice(image: string, offset: number, readOnly: boolean) {
  const access = readOnly ? "r" : "r+";
  return withFile(image, access, (backing) => {
    const config = Buffer.alloc(CONFIG.size);
    config.writeUInt32LE(backing, CONFIG.fd);
    config.writeBigUInt64LE(BigInt(offset), CONFIG.offset);
    config.writeUInt32LE(FLAG.autoClear | (readOnly ? FLAG.readOnly : 0), CONFIG.flags);
    for (let attempt = 1; ; attempt++) {
      const number = withFile("/dev/loop-control", "r+", (control) =>
        checked(ioctl()(control, LOOP_CTL_GET_FREE, null)),
      );
      const path = `/dev/loop${number}`;
      const fd = openSync(path, access);
      try {
        checked(ioctl()(fd, LOOP_CONFIGURE, config));
        return { path, fd };
      } catch (error) {
        closeSync(fd);
        // Somebody else took the same free device first.
        if (errnoOf(error) !== "EBUSY" || attempt === ATTEMPTS) throw error;
      }
    }
  });
}
