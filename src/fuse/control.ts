/**
 * How `pintosfs stats` and `pintosfs umount` talk to a live mount: by reading extended attributes
 * of its root that no listing shows. That needs no socket or port, and the kernel says who asks.
 */
import {
  type ClockFace,
  clockFaceOf,
  resetStatistics,
  type Statistics,
  statisticsOf,
} from "../core/statistics.js";
import type { Store } from "../core/store.js";
import { ROOT_INODE } from "../format/layout.js";
import { FsError } from "../os/errors.js";
import { getXattr } from "../os/metadata.js";

const NAMES = {
  status: Buffer.from("system.pintosfs.status"),
  reset: Buffer.from("system.pintosfs.reset"),
};

export interface Status {
  pid: number;
  statistics: Statistics;
  clock: ClockFace;
}

export function isControl(inode: number, name: Buffer): boolean {
  return inode === ROOT_INODE && (name.equals(NAMES.status) || name.equals(NAMES.reset));
}

export async function answerControl(
  store: Store,
  name: Buffer,
  callerUid: number,
): Promise<Buffer> {
  if (name.equals(NAMES.reset)) {
    if (callerUid !== 0 && callerUid !== process.getuid!()) throw new FsError("EPERM");
    await resetStatistics(store);
  }
  const status: Status = {
    pid: process.pid,
    statistics: statisticsOf(store),
    clock: clockFaceOf(store),
  };
  return Buffer.from(JSON.stringify(status));
}

export function askMount(directory: string, what: keyof typeof NAMES): Status {
  return JSON.parse(getXattr(directory, NAMES[what]).toString());
}
