/** A volume as `pintosfs/browser` hands it out. */
import { familiesOver } from "../api/fs/families.js";
import type { Session } from "../api/session.js";
import { snapshotsOver } from "../api/snapshots.js";
import { Volume } from "../core/volume.js";
import type { Device } from "../device/device.js";
import type { Thread } from "../threads/thread.js";
import { BROWSER_ENVIRONMENT } from "./environment.js";
import { MemoryImage } from "./memory-image.js";
import { BROWSER_PLATFORM } from "./platform.js";
import type { FileSystem } from "./types.js";

/** A copy of a volume in use is what a crash would leave. Opening and closing it makes it clean. */
function* cleanImage(volume: Volume, device: Device): Thread<Blob> {
  yield* volume.disk.syncDevice();
  const image = yield* MemoryImage.copyOf(device);
  const options = { environment: BROWSER_ENVIRONMENT, commitIntervalMs: 0 };
  const copy = yield* Volume.openUnder(volume.scheduler, image, options);
  yield* copy.close();
  return image.toBlob();
}

/** `device` is the one that the session's volume was opened on. */
export function fileSystemOver(session: Session, device: Device): FileSystem {
  const { volume } = session;
  const fs = familiesOver(BROWSER_PLATFORM, session).members;
  const own = {
    fs,
    snapshots: snapshotsOver(BROWSER_PLATFORM, session),
    sync: () => session.promise({ name: "fsync", run: () => volume.sync() }),
    exportImage: () => session.promise({ name: "export", run: () => cleanImage(volume, device) }),
    close: () => session.close(),
  };
  // Node's overloads tie each result's type to the options, which one signature cannot say.
  return { ...fs, ...own } as unknown as FileSystem;
}
