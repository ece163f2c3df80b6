/** The requests about the volume as a whole, and the options that bear on many requests. */

import { constants } from "node:os";
import { usageOf } from "../../../core/space.js";
import { NAME_MAX } from "../../../format/directory-node.js";
import { type Thread, yieldToEventLoop } from "../../../threads/thread.js";
import type { Handler, Handlers, Reply, Request } from "../channel.js";
import * as wire from "../protocol.js";
import type { Served } from "./served.js";

const NAME_CHANGES = /^(mknod|mkdir|symlink|link|unlink|rmdir|rename2?)$/;
const OTHER_CHANGES = /^(setattr|setxattr|removexattr|fallocate|ioctl)$/;
/** The kernel sends these for a file that is open already, or for nobody. */
const UNASKED = /^(forget|batchForget|read|write|fsync|release(dir)?|interrupt|destroy|syncfs)$/;

export function volumeHandlers({ volume }: Served): Handlers {
  return {
    *interrupt() {
      return "silent" as const;
    },
    fsync: () => volume.sync(),
    fsyncdir: () => volume.sync(),
    // Only a fuseblk mount gets these two. The kernel waits for the answers.
    syncfs: () => volume.sync(),
    destroy() {
      volume.releaseAll();
      return volume.stopWriting();
    },
    *statfs() {
      // The FORGET of a file that was just deleted may be queued behind this request.
      yield* yieldToEventLoop();
      yield* yieldToEventLoop();
      const usage = yield* usageOf(volume.disk);
      return wire.StatfsOut.encode({ ...usage, frsize: usage.bsize, namemax: NAME_MAX });
    },
  };
}

/** Adds what `sync`, `dirsync` and `allow_root` ask for. A remount can turn the first two on. */
export function underOptions({ volume, options }: Served, handlers: Handlers): Handlers {
  function* thenSync(work: Thread<Reply>): Thread<Reply> {
    const reply = yield* work;
    yield* volume.sync();
    return reply;
  }
  function* refusal(): Thread<Reply> {
    return constants.errno.EACCES;
  }
  const wrap = (name: string, plain: Handler): Handler => {
    const isOfNames = NAME_CHANGES.test(name);
    const syncing: Handler = (request) =>
      options.sync || (options.dirsync && isOfNames)
        ? thenSync(plain(request) as Thread<Reply>)
        : plain(request);
    const handler = isOfNames || OTHER_CHANGES.test(name) ? syncing : plain;
    if (!options.allowRoot || UNASKED.test(name)) return handler;
    return (request: Request) =>
      request.uid === 0 || request.uid === process.getuid!() ? handler(request) : refusal();
  };
  return Object.fromEntries(
    Object.entries(handlers).map(([name, handler]) => [name, wrap(name, handler)]),
  );
}
