/** `pintosfs cp` and `mv`: into an image, out of one, or between two. */

import { FsError } from "../../device/errors.js";
import { printable } from "../../encoding/printable.js";
import { isFrozen } from "../../format/snapshots.js";
import { bytesOf } from "../../host/path-text.js";
import { HelpedTree } from "../../node/copy/helper/helped-tree.js";
import { HostTree, identitiesOfImage, isOneImage } from "../../node/copy/host-tree.js";
import { ImageTree } from "../../node/copy/image-tree.js";
import { Progress } from "../../node/copy/progress.js";
import { type Operand, Transfer, type TransferOptions } from "../../node/copy/transfer.js";
import type { Tree } from "../../node/copy/tree.js";
import { Scheduler, type Thread } from "../../threads/thread.js";
import { failing, type ImageFlags, withVolume } from "../images.js";
import { interruptibly } from "../interrupts.js";
import { asImagePath, expand } from "../operands.js";
import { complain, copyProgress, warn, withProgress, write } from "../output.js";

interface CopyFlags extends ImageFlags {
  recursive?: boolean;
  R?: boolean;
  archive?: boolean;
  verbose?: boolean;
}

function announce(from: string, to: string): void {
  process.stdout.write(`${printable(`'${from}' -> '${to}'`)}\n`);
}

/** Nothing can leave a snapshot, so no copy should be made first. */
function* unlessFrozen(tree: Tree, path: Buffer, moving: Thread<void>): Thread<void> {
  if (tree instanceof ImageTree && isFrozen((yield* tree.resolve({ path })).number))
    throw new FsError("EROFS");
  yield* moving;
}

async function transferAll(
  operands: string[],
  flags: CopyFlags,
  isMove: boolean,
  progress: Progress,
): Promise<void> {
  const verb = isMove ? "move" : "copy";
  const sources = operands.slice(0, -1).map((text) => ({ text, from: asImagePath(text) }));
  const targetText = operands.at(-1)!;
  const into = asImagePath(targetText);
  if (sources.length === 0)
    throw new FsError("EINVAL", `${isMove ? "mv" : "cp"} needs a source and a target`);
  if (!into && !sources.every(({ from }) => from)) {
    throw new FsError(
      "EINVAL",
      "neither side is in an image; write one as IMAGE:PATH, like disk.img:/notes",
    );
  }
  const named = [into, ...sources.map(({ from }) => from)].flatMap((one) => one?.image ?? []);
  const imagePaths = [...new Set(named)];
  const options: TransferOptions = {
    isMove,
    isRecursive: Boolean(isMove || flags.recursive || flags.R || flags.archive),
    progress,
    imagePaths,
    images: new Set(imagePaths.flatMap(identitiesOfImage)),
    onError: complain,
    onWarning: warn,
    writeStandardOutput: write,
    ...(flags.verbose && { onCopied: announce }),
  };
  const [host, scheduler, { offset }] = [
    new HostTree({ willSync: isMove }),
    new Scheduler(),
    flags,
  ];

  const fromEach = async (target: Operand) => {
    const transfer = await scheduler
      .run({ name: verb }, Transfer.to(target, options))
      .catch(failing(`${verb} to`, targetText));
    if (!transfer) return;
    const takeAll = async (tree: Tree, pattern: Buffer) => {
      const paths = tree instanceof ImageTree ? await expand(tree.volume, pattern) : [pattern];
      for (const path of paths) {
        const taking = transfer.take({ tree, path }, sources.length + paths.length > 2);
        const work = isMove ? unlessFrozen(tree, path, taking) : taking;
        await scheduler.run({ name: verb }, work).catch(failing(verb, tree.label(path)));
      }
    };
    for (const { text, from } of sources) {
      if (!from) await takeAll(host, bytesOf(text));
      else if (into && isOneImage(from.image, into.image)) await takeAll(target.tree, from.path);
      else {
        await withVolume(from.image, { readOnly: !isMove, offset, scheduler }, (volume) =>
          takeAll(new ImageTree(volume), from.path),
        );
      }
    }
  };
  if (!into) {
    // A move must know that each copy is whole before it goes on, and -v tells of each in turn.
    if (isMove || flags.verbose) return fromEach({ tree: host, path: bytesOf(targetText) });
    const tree = new HelpedTree();
    const close = () => scheduler.run({ name: verb }, tree.close());
    return fromEach({ tree, path: bytesOf(targetText) }).finally(close);
  }
  await withVolume(into.image, { readOnly: false, offset, scheduler }, (volume) =>
    fromEach({ tree: new ImageTree(volume), path: into.path }),
  );
}

export function copyOrMove(operands: string[], flags: CopyFlags, isMove: boolean): Promise<void> {
  return interruptibly((signal) =>
    withProgress((show) => {
      const progress = new Progress(signal, flags.verbose ? undefined : copyProgress(show));
      return transferAll(operands, flags, isMove, progress);
    }),
  );
}
