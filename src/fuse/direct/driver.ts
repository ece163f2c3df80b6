/** The default driver, which speaks the kernel's protocol itself. */

import { FsError } from "../../device/errors.js";
import { ROOT_INODE } from "../../format/layout.js";
import { fs } from "../../host/fs.js";
import { pageSize } from "../../host/linux/mount.js";
import type { MountEntry } from "../../host/linux/mount-table.js";
import { canLookUpCallers } from "../caller.js";
import type { Driver } from "../driver.js";
import { IncomingWrites } from "../incoming-writes.js";
import type { MountOptions } from "../options.js";
import { Owners } from "../owners.js";
import { Channel, type Handlers } from "./channel.js";
import { xattrHandlers } from "./handlers/attributes.js";
import { fileHandlers } from "./handlers/files.js";
import { ioctlHandlers } from "./handlers/ioctls.js";
import { nameHandlers } from "./handlers/names.js";
import type { Served } from "./handlers/served.js";
import { forgetSnapshot, guardingSnapshots } from "./handlers/snapshots.js";
import { underOptions, volumeHandlers } from "./handlers/volume.js";
import { pageWriter } from "./handlers/write-back.js";
import { INIT_FLAG, INIT_FLAG2, InitIn, InitOut, MAX_TRANSFER, PROTOCOL } from "./protocol.js";
import { Replies } from "./replies.js";
import { UncachedFiles } from "./uncached-files.js";
import { warmUp } from "./warm-up.js";

const MAX_BACKGROUND = 16;
/** Newer kernels pass over dirty files while a mount is congested, even in syncfs(2). */
const NEVER_CONGESTED = 0xffff;
/** By then `pintosfs mount` has ended, and the warm-up cannot delay it. */
const WARM_UP_AFTER_MS = 25;
/** It counts only on a mount so busy that a request is always waiting. */
const WRITES_QUIET_MS = 1000;
const READ_AHEAD = 2 * MAX_TRANSFER;

/** No request may carry more than `MAX_TRANSFER`, however large the machine's pages are. */
export function negotiate(body: Buffer, options: MountOptions, pageBytes: number) {
  const offer = InitIn.read(body, 0);
  let wanted = Object.values(INIT_FLAG).reduce((flags, flag) => flags | flag);
  if (!options.writebackCache) wanted &= ~INIT_FLAG.writebackCache;
  if (!options.acls) wanted &= ~(INIT_FLAG.posixAcl | INIT_FLAG.dontMask);
  // Id-mapping takes the caller's ids out of most requests, and allow_root needs them in all.
  const mayMap = !options.allowRoot && (!options.allowOther || canLookUpCallers());
  return {
    ...PROTOCOL,
    maxReadahead: READ_AHEAD,
    flags: offer.flags & wanted,
    flags2: offer.flags2 & (INIT_FLAG2.directIoAllowMmap | (mayMap ? INIT_FLAG2.allowIdmap : 0)),
    maxBackground: MAX_BACKGROUND,
    congestionThreshold: NEVER_CONGESTED,
    maxWrite: Math.min(MAX_TRANSFER, options.maxWrite ?? MAX_TRANSFER),
    timeGranularity: 1,
    maxPages: Math.floor(MAX_TRANSFER / pageBytes),
  };
}

export function handlersFor(served: Served, agreedFlags: number): Handlers {
  const pages = pageWriter(served);
  const uncached = new UncachedFiles();
  return underOptions(served, {
    ...nameHandlers(served, uncached),
    ...guardingSnapshots(served, fileHandlers(served, pages, uncached)),
    ...xattrHandlers(served, (agreedFlags & INIT_FLAG.setxattrExtended) !== 0),
    ...ioctlHandlers(served, pages),
    ...volumeHandlers(served),
  });
}

/** INIT can only lower the kernel's read-ahead for a mount from 128 KiB. Root can raise it. */
export function widenReadAhead({ device }: MountEntry): void {
  try {
    fs.writeFileSync(`/sys/class/bdi/${device}/read_ahead_kb`, `${READ_AHEAD / 1024}`, {
      flag: "r+",
    });
  } catch {
    // Anyone else keeps the default, and reads in shorter requests.
  }
}

export const mountDirect: Driver = (request) => async (volume, services) => {
  const { directory, options, log } = request;
  const owners = new Owners(await volume.run(volume.inodes.load(ROOT_INODE)), options);
  const replies = new Replies(volume, owners, options);
  const afterMounting = services.prepareToDetach();
  const channel = new Channel(await services.attach(), volume.scheduler, log);
  const { mount, detach } = afterMounting(async () => {
    for (const number of volume.inodes.open.keys())
      await volume.run(channel.invalidatePages(number));
  });
  const writes = new IncomingWrites(WRITES_QUIET_MS, () => channel.hasReadAll(MAX_BACKGROUND));
  const answer = services.answering({
    writes,
    forget: (snapshot) => forgetSnapshot(volume, channel, snapshot),
  });
  widenReadAhead(mount);
  await new Promise<void>((ready, fail) => {
    channel.ended.then(() =>
      fail(new FsError("EIO", `${directory} was unmounted before it was ready`)),
    );
    channel.serve({
      *init({ body }) {
        const agreed = negotiate(body, options, pageSize());
        const served = { volume, channel, options, owners, replies, writes, answer };
        channel.serve(handlersFor(served, agreed.flags));
        const startWarmUp = () =>
          warmUp(
            served,
            (scratch) => handlersFor(scratch, agreed.flags),
            () => channel.answered,
          );
        setTimeout(() => startWarmUp().catch(volume.disk.environment.report), WARM_UP_AFTER_MS);
        setImmediate(ready);
        return InitOut.encode(agreed);
      },
    });
    channel.start();
  });
  return { mount, ended: channel.ended, detach, close: () => channel.close() };
};
