/**
 * How the commands talk to a live mount: by reading extended attributes of its root that no listing
 * shows. That needs no socket or port, and the kernel says who asks. A name is a verb with its
 * arguments, and the value is the answer.
 */

import type { Statistics } from "../../core/monitor.js";
import { type ErrnoName, FsError } from "../../device/errors.js";
import { CONTROL_PREFIX } from "../../fuse/control.js";
import type { MountOptions } from "../../fuse/options.js";
import type { Handle } from "../../host/image/image-lock.js";
import type { Store } from "../../host/image/store.js";
import { getXattr } from "../../host/linux/metadata.js";

export interface Status {
  pid: number;
  image: string;
  /** Why it has stopped writing, if it has. */
  failure?: string;
  /** An earlier release tells of none. */
  store?: Store;
  /** Its descriptors for the layers of the store. */
  layers?: Handle[];
  /** Of the volume, in bytes. */
  size: number;
  options: MountOptions;
  statistics: Statistics;
}

/** The longest value that the kernel passes on, less the byte that says what it is. */
export const MAX_ANSWER = 65535;
const TAG = { bytes: 0, failure: 1 };

/** A bare errno would lose the words of a failure. */
export function encodeAnswer(answer: unknown): Buffer {
  if (Buffer.isBuffer(answer)) return Buffer.concat([Buffer.of(TAG.bytes), answer]);
  if (!(answer instanceof FsError)) return Buffer.from(JSON.stringify(answer ?? {}));
  return Buffer.concat([
    Buffer.of(TAG.failure),
    Buffer.from(JSON.stringify([answer.code, answer.message])),
  ]);
}

export function askMount<T = Status>(directory: string, ...question: (string | number)[]): T {
  const answer = getXattr(directory, CONTROL_PREFIX + question.join("."));
  if (answer[0] === TAG.bytes) return answer.subarray(1) as T;
  if (answer[0] !== TAG.failure) return JSON.parse(answer.toString());
  throw new FsError(...(JSON.parse(answer.toString("utf8", 1)) as [ErrnoName, string]));
}
