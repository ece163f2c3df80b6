/** `pintosfs cp` and `mv`: into an image, out of one, or between two. */
import fs from "node:fs";
import { dirname, resolve } from "node:path";
import type { Readable } from "node:stream";
import { UMASK } from "../api/node/arguments.js";
import { removeTree } from "../api/tree.js";
import { componentsOf, joinPath, SLASH, Walk } from "../api/walk.js";
import { isOrdinaryName } from "../format/directory-node.js";
import { isDirectory, TYPE, typeOf } from "../format/inode.js";
import { currentOwner, timeFromMs } from "../os/environment.js";
import { FsError } from "../os/errors.js";
import { syncOwnMount } from "../os/mount.js";
import { awaiting, Scheduler, type Thread } from "../threads/thread.js";
import { Copier, type CopyOptions, Placer } from "../tools/copy/copier.js";
import { HostTree, statOnHost } from "../tools/copy/host-tree.js";
import { ImageTree } from "../tools/copy/image-tree.js";
import { Pace } from "../tools/copy/pace.js";
import { Input, writeOut } from "../tools/copy/streams.js";
import type { Metadata, Place, Tree } from "../tools/copy/tree.js";
import { failing, type ImageFlags, withVolume } from "./images.js";
import { interruptibly } from "./interrupts.js";
import { asImagePath, expand } from "./operands.js";
import { complain, copyProgress, printable, warn, withProgress, write } from "./output.js";

interface CopyFlags extends ImageFlags {
  recursive?: boolean;
  R?: boolean;
  archive?: boolean;
  verbose?: boolean;
}

interface Side {
  tree: Tree;
  path: Buffer;
}

const STANDARD_INPUT = /^(-|\/dev\/stdin|\/(dev|proc\/self)\/fd\/0)$/;
const STANDARD_OUTPUT = /^(-|\/dev\/stdout|\/(dev|proc\/self)\/fd\/1)$/;
const isOrdinary = (metadata: Metadata) => typeOf(metadata) === TYPE.file || isDirectory(metadata);

/** Whether a path of the host's is a pipe, a device or an open descriptor, to write into. */
function isOutlet(path: string): boolean {
  for (let hops = 0, at = path; hops < 40; hops++) {
    if (STANDARD_OUTPUT.test(at) || /^\/(dev\/std...|(dev|proc\/[^/]+)\/fd\/\d+)$/.test(at))
      return true;
    const found = statOnHost(Buffer.from(at));
    if (!found || typeOf(found) !== TYPE.symlink) return found !== undefined && !isOrdinary(found);
    at = resolve(dirname(at), fs.readlinkSync(at));
  }
  return false;
}

class Transfer {
  constructor(
    private readonly flags: CopyFlags,
    private readonly options: CopyOptions,
    private readonly isMove: boolean,
  ) {}

  *run(source: Side, target: Side, isOneOfMany: boolean): Thread<void> {
    const { flags, options, isMove } = this;
    const recursive = isMove || flags.recursive || flags.R || flags.archive;
    const from = { path: source.path };
    const isOnHost = source.tree instanceof HostTree;
    const isInput = isOnHost && STANDARD_INPUT.test(`${source.path}`);
    const metadata = isInput ? undefined : yield* source.tree.stat(from, !recursive);
    if (!metadata && !isInput) throw new FsError("ENOENT");
    if (metadata && options.images.has(metadata.identity))
      throw new FsError("EINVAL", "it is the image itself");
    const isTree = metadata !== undefined && isDirectory(metadata);
    if (isTree && !recursive) throw new FsError("EISDIR", "it is a directory; add -r");
    if (
      metadata &&
      typeOf(metadata) === TYPE.file &&
      target.tree instanceof HostTree &&
      isOutlet(`${target.path}`)
    ) {
      return yield* this.toOutlet(source, from, metadata, `${target.path}`);
    }
    if (`${target.path}` === "-" && target.tree instanceof HostTree) {
      throw new FsError(
        "EINVAL",
        "only a file can go to standard output; `pintosfs tar` writes a tree",
      );
    }
    const to = yield* this.destinationOf(source, target, isTree, isOneOfMany);
    if (!metadata || (!recursive && !isOrdinary(metadata))) {
      if (!isOnHost)
        throw new FsError("EINVAL", "it is a special file, with nothing to read; add -r");
      return yield* this.fromStream(
        isInput ? process.stdin : fs.createReadStream(source.path),
        target.tree,
        to,
      );
    }
    if (isMove && source.tree === target.tree) {
      options.onCopied?.(source.tree.label(from.path), target.tree.label(to.path));
      return yield* source.tree.rename(from, to);
    }
    const failures = process.exitCode;
    process.exitCode = 0;
    yield* new Copier(source.tree, target.tree, options).copy(from, to, !recursive);
    const isWhole = !process.exitCode;
    process.exitCode ||= failures;
    if (isMove && isWhole) yield* removeSource(source, target, to);
  }

  /** Where cp(1) would put a source: inside the target if that is a directory, or else at it. */
  private *destinationOf(
    source: Side,
    { tree, path }: Side,
    isTree: boolean,
    isOneOfMany: boolean,
  ): Thread<Place> {
    const existing = yield* tree.stat({ path }, true);
    if (existing && isDirectory(existing)) {
      const name = componentsOf(source.path).at(-1);
      if (`${source.path}` === "-")
        throw new FsError("EISDIR", `${tree.label(path)} is a directory; name a file in it`);
      return { path: joinPath(path, name && isOrdinaryName(name) ? name : Buffer.from(".")) };
    }
    if (isOneOfMany || (path.at(-1) === SLASH && !isTree)) {
      throw new FsError("ENOTDIR", `${tree.label(path)} is not a directory; make it first`);
    }
    return { path };
  }

  /** A stream has no mode or owner to give, so a file that it replaces keeps its own. */
  private *fromStream(stream: Readable, tree: Tree, to: Place): Thread<void> {
    const existing = yield* tree.stat(to);
    const isFile = existing && typeOf(existing) === TYPE.file;
    const now = timeFromMs(Date.now());
    const { mode, uid, gid } = isFile
      ? existing
      : { mode: TYPE.file | (0o666 & ~UMASK), ...currentOwner() };
    const metadata = {
      mode,
      uid,
      gid,
      size: 0,
      rdev: 0,
      links: 1,
      atime: now,
      mtime: now,
      identity: "",
    };
    const xattrs = (isFile ? yield* tree.xattrs(to) : []).filter(
      ({ name }) => `${name}` !== "security.capability",
    );
    const input = new Input(stream, this.options.pace);
    const placer = new Placer(tree, this.options);
    yield* placer.put(to, existing, TYPE.file, (at) =>
      placer.make(at, metadata, xattrs, (pour) => input.pourAll(pour)),
    );
  }

  private *toOutlet({ tree }: Side, from: Place, metadata: Metadata, path: string): Thread<void> {
    const { pace, images } = this.options;
    const isOurs = STANDARD_OUTPUT.test(path);
    if (!isOurs && images.has(statOnHost(Buffer.from(path), true)!.identity))
      throw new FsError("EBUSY", "that is the image itself");
    const file = isOurs ? undefined : yield* pace.waitFor(fs.promises.open(path, "w"));
    try {
      yield* writeOut(
        (pour) => tree.read(from, metadata, pour),
        (bytes) => pace.waitFor(file ? file.writeFile(bytes) : write(bytes)),
      );
    } finally {
      void file?.close();
    }
  }
}

/** The copy must be durable before the original goes. */
function* removeSource({ tree, path }: Side, target: Side, to: Place): Thread<void> {
  if (target.tree instanceof ImageTree) yield* target.tree.volume.sync();
  else {
    const fd = fs.openSync(dirname(`${to.path}`), "r");
    yield* awaiting(syncOwnMount(fd).finally(() => fs.closeSync(fd)));
  }
  if (!(tree instanceof ImageTree)) return fs.rmSync(path, { recursive: true });
  const walk = new Walk(tree.volume);
  yield* walk.during(function* () {
    const found = yield* walk.find(path, { follow: false });
    if (!isOrdinaryName(found.name))
      throw new FsError("EBUSY", "it was copied, but cannot be removed");
    yield* removeTree(walk, found);
  });
}

async function transfer(
  operands: string[],
  flags: CopyFlags,
  isMove: boolean,
  pace: Pace,
): Promise<void> {
  const verb = isMove ? "move" : "copy";
  const sources = operands.slice(0, -1);
  const targetOperand = operands.at(-1)!;
  const into = asImagePath(targetOperand);
  if (sources.length === 0)
    throw new FsError("EINVAL", `${isMove ? "mv" : "cp"} needs a source and a target`);
  if (!into && !sources.every(asImagePath)) {
    throw new FsError(
      "EINVAL",
      "neither side is in an image; write one as IMAGE:PATH, like disk.img:/notes",
    );
  }
  const [host, scheduler, { offset }] = [new HostTree(), new Scheduler(), flags];
  const identityOf = (image: string) => statOnHost(Buffer.from(image), true)?.identity ?? image;
  const onCopied = (from: string, to: string) =>
    void process.stdout.write(`${printable(`'${from}' -> '${to}'`)}\n`);
  const onWarning = (message: string) =>
    isMove ? complain(new FsError("ENOTSUP", `${message}, so the original stays`)) : warn(message);

  const runAll = async (tree: Tree, path: Buffer, target: Side, images: Set<string>) => {
    const paths = tree instanceof ImageTree ? await expand(tree.volume, path) : [path];
    const one = new Transfer(
      flags,
      { pace, images, onError: complain, onWarning, ...(flags.verbose && { onCopied }) },
      isMove,
    );
    for (const each of paths) {
      const running = one.run({ tree, path: each }, target, sources.length + paths.length > 2);
      await scheduler.run({ name: verb }, running).catch(failing(verb, tree.label(each)));
    }
  };
  const fromEach = async (target: Side) => {
    const targetImages = into ? [identityOf(into.image)] : [];
    for (const operand of sources) {
      const from = asImagePath(operand);
      const images = new Set(from ? [...targetImages, identityOf(from.image)] : targetImages);
      if (!from) await runAll(host, Buffer.from(operand), target, images);
      else if (into && images.size === 1) await runAll(target.tree, from.path, target, images);
      else {
        await withVolume(from.image, { readOnly: !isMove, offset, scheduler }, (volume) =>
          runAll(new ImageTree(volume), from.path, target, images),
        );
      }
    }
  };
  if (!into) return fromEach({ tree: host, path: Buffer.from(targetOperand) });
  await withVolume(into.image, { readOnly: false, offset, scheduler }, (volume) =>
    fromEach({ tree: new ImageTree(volume), path: into.path }),
  );
}

export function copyOrMove(operands: string[], flags: CopyFlags, isMove: boolean): Promise<void> {
  return interruptibly((signal) =>
    withProgress((show) =>
      transfer(
        operands,
        flags,
        isMove,
        new Pace(signal, flags.verbose ? undefined : copyProgress(show)),
      ),
    ),
  );
}
