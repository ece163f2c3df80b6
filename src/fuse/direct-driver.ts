/** The default driver, which speaks the kernel's protocol itself. */
import { writeFileSync } from "node:fs";
import { FsError } from "../os/errors.js";
import { mountOn } from "../os/mount-table.js";
import { attach } from "./attach.js";
import { Channel } from "./channel.js";
import { fileHandlers, nameHandlers, volumeHandlers, xattrHandlers } from "./direct-handlers.js";
import type { Driver } from "./driver.js";
import type { MountOptions } from "./options.js";
import { INIT_FLAG, INIT_FLAG2, InitIn, InitOut, MAX_TRANSFER, PROTOCOL } from "./protocol.js";

const MAX_BACKGROUND = 16;
const READ_AHEAD = 2 * MAX_TRANSFER;

function negotiate(body: Buffer, options: MountOptions): Buffer {
  const offer = InitIn.read(body, 0);
  const all = Object.values(INIT_FLAG).reduce((flags, flag) => flags | flag);
  const wanted = options.writebackCache ? all : all & ~INIT_FLAG.writebackCache;
  return InitOut.encode({
    ...PROTOCOL,
    maxReadahead: READ_AHEAD,
    flags: offer.flags & wanted,
    flags2: offer.flags2 & INIT_FLAG2.directIoAllowMmap,
    maxBackground: MAX_BACKGROUND,
    congestionThreshold: MAX_BACKGROUND,
    maxWrite: MAX_TRANSFER,
    timeGranularity: 1,
    maxPages: MAX_TRANSFER / 4096,
  });
}

/** INIT can only lower the kernel's read-ahead for a mount from 128 KiB. Root can raise it. */
function widenReadAhead(directory: string): void {
  try {
    writeFileSync(
      `/sys/class/bdi/${mountOn(directory)!.device}/read_ahead_kb`,
      `${READ_AHEAD / 1024}`,
      { flag: "r+" },
    );
  } catch {
    // Anyone else keeps the default, and reads in shorter requests.
  }
}

export const mountDirect: Driver =
  ({ source, directory, options, log }) =>
  async (volume) => {
    const channel = new Channel(await attach(source, directory, options), log);
    widenReadAhead(directory);
    volume.store.afterReply = (work) => process.nextTick(work);
    await new Promise<void>((ready, fail) => {
      channel.ended.then(() =>
        fail(new FsError("EIO", `${directory} was unmounted before it was ready`)),
      );
      channel.serve({
        ...nameHandlers(volume, channel),
        ...fileHandlers(volume, channel, options),
        ...xattrHandlers(volume),
        ...volumeHandlers(volume),
        init({ body }) {
          setImmediate(ready);
          return negotiate(body, options);
        },
      });
    });
    return { ended: channel.ended, close: () => channel.close() };
  };
