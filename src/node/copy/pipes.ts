/** Sources and targets of `cp` that are pipes, devices or standard streams. */

import { dirname, resolve } from "node:path";
import { UMASK } from "../../api/fs/arguments.js";
import { FsError, ignoring } from "../../device/errors.js";
import { timeFromMs } from "../../encoding/time.js";
import { isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { currentOwner } from "../../host/environment.js";
import { absolutePath, fs } from "../../host/fs.js";
import { refuseIfInUse } from "../../host/image/gate.js";
import { isSameStore } from "../../host/image/store.js";
import { bytesOf } from "../../host/path-text.js";
import { awaiting, type Thread } from "../../threads/thread.js";
import { wallNow } from "../../threads/timers.js";
import { type CopyOptions, Installer } from "./copier.js";
import { statOnHost } from "./host-tree.js";
import { Input, writeOut } from "./streams.js";
import type { Contents, Metadata, Place, Tree } from "./tree.js";

export interface PipeOptions extends CopyOptions {
  imagePaths: string[];
  writeStandardOutput(bytes: Buffer): Promise<void>;
}

export const STANDARD_INPUT = /^(-|\/dev\/stdin|\/(dev|proc\/self)\/fd\/0)$/;
const STANDARD_OUTPUT = /^(-|\/dev\/stdout|\/(dev|proc\/self)\/fd\/1)$/;

export function isOrdinary(metadata: Metadata): boolean {
  return typeOf(metadata) === TYPE.file || isDirectory(metadata);
}

/** Whether a path of the host's is a pipe, a device or an open descriptor, to write into. */
export function isStreamTarget(path: string): boolean {
  try {
    for (let hops = 0, at = path; hops < 40; hops++) {
      if (STANDARD_OUTPUT.test(at) || /^\/(dev\/std...|(dev|proc\/[^/]+)\/fd\/\d+)$/.test(at))
        return true;
      const found = statOnHost(bytesOf(at));
      if (!found || typeOf(found) !== TYPE.symlink)
        return found !== undefined && !isOrdinary(found);
      at = resolve(absolutePath(dirname(at)), fs.readlinkSync(at));
    }
  } catch (error) {
    ignoring("ELOOP", "ENOTDIR")(error);
  }
  return false;
}

export function* copyToStream(
  contents: Contents,
  path: string,
  { progress, imagePaths, writeStandardOutput }: PipeOptions,
): Thread<void> {
  const isOurs = STANDARD_OUTPUT.test(path);
  if (imagePaths.some((image) => isSameStore(image, isOurs ? "/dev/stdout" : path)))
    throw new FsError("EBUSY", "that is the image itself");
  if (!isOurs) yield* awaiting(refuseIfInUse(path));
  const file = isOurs ? undefined : yield* progress.waitFor(fs.promises.open(path, "w"));
  try {
    yield* writeOut(contents, (bytes) =>
      progress.waitFor(file ? file.writeFile(bytes) : writeStandardOutput(bytes)),
    );
    if (file) yield* awaiting(file.close());
  } finally {
    // After a failure a write may still be waiting for its reader, and a close would wait too.
    void file?.close();
  }
}

/** A stream has no mode or owner to give, so a file that it replaces keeps its own. */
export function* copyFromStream(
  path: Buffer,
  tree: Tree,
  to: Place,
  options: CopyOptions,
): Thread<void> {
  const existing = yield* tree.stat(to);
  const isFile = existing && typeOf(existing) === TYPE.file;
  const now = timeFromMs(wallNow());
  const { mode, uid, gid } = isFile
    ? existing
    : { mode: TYPE.file | (0o666 & ~UMASK), ...currentOwner() };
  const blank = { size: 0, rdev: 0, links: 1, atime: now, mtime: now, identity: "" };
  const xattrs = (isFile ? yield* tree.xattrs(to) : []).filter(
    ({ name }) => `${name}` !== "security.capability",
  );
  const stream = STANDARD_INPUT.test(`${path}`) ? process.stdin : fs.createReadStream(path);
  const input = new Input(stream, options.progress);
  const installer = new Installer(tree, options);
  yield* installer.put(to, existing, TYPE.file, (at) =>
    installer.make(at, { mode, uid, gid, ...blank }, xattrs, (sink) => input.writeAllTo(sink)),
  );
}
