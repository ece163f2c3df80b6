/** `pintosfs tar`. */

import { PassThrough } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { errnoOf, FsError } from "../../device/errors.js";
import { fs, removeIfThere } from "../../host/fs.js";
import { refuseToOverwrite } from "../../host/image/overwrite.js";
import { ImageTree } from "../../node/copy/image-tree.js";
import { Progress } from "../../node/copy/progress.js";
import { type Compression, compressed, compressionFor, GZIP } from "../../node/tar/compression.js";
import { TarWriter } from "../../node/tar/writer.js";
import { failing, type ImageFlags, withVolume } from "../images.js";
import { interruptibly } from "../interrupts.js";
import { parseOperands } from "../operands.js";
import { copyProgress, warn, withProgress } from "../output.js";

interface TarFlags extends ImageFlags {
  file?: string;
  gzip?: boolean;
}

async function writeArchive(
  tree: ImageTree,
  path: Buffer,
  into: NodeJS.WritableStream,
  compression: Compression | undefined,
  progress: Progress,
) {
  const head = compression === GZIP ? createGzip() : new PassThrough();
  const piping = pipeline(
    compression && compression !== GZIP ? compressed(head, compression) : head,
    into,
  );
  const output = (bytes: Buffer) =>
    progress.waitFor(
      new Promise<void>((done, fail) =>
        head.write(Buffer.from(bytes), (error) => (error ? piping.catch(fail) : done())),
      ),
    );
  const writing = tree.volume.run(
    new TarWriter(tree, output, { progress, onWarning: warn }).writeAll(path),
  );
  try {
    await Promise.all([writing.then(() => void head.end()), piping]);
  } finally {
    head.destroy();
  }
}

export async function tar(
  operands: string[],
  { file = "-", gzip = false, offset }: TarFlags,
): Promise<void> {
  const { image, path } = parseOperands(operands)[0]!;
  if (file === "-" && process.stdout.isTTY) {
    throw new FsError(
      "EINVAL",
      "an archive is not for a terminal; redirect the output, or give -f FILE",
    );
  }
  const compression = compressionFor(file, gzip);
  if (file !== "-") await refuseToOverwrite(image, file, "-f");
  // An archive that is there already stays until the new one is whole.
  const isPlainFile =
    file !== "-" && (fs.lstatSync(file, { throwIfNoEntry: false })?.isFile() ?? true);
  const draft = isPlainFile ? `${file}.${process.pid}.part` : file;
  const write = async (tree: ImageTree, progress: Progress) => {
    const into =
      file === "-" ? process.stdout : fs.createWriteStream(fs.openSync(draft, "w"), isPlainFile);
    try {
      await writeArchive(tree, path, into, compression, progress);
      if (isPlainFile) fs.renameSync(draft, file);
    } catch (error) {
      if (isPlainFile) removeIfThere(draft);
      if (errnoOf(error) !== "EPIPE") failing("archive", `${image}:${path}`)(error);
    }
  };
  await interruptibly((signal) =>
    withProgress((show) =>
      withVolume(image, { readOnly: true, offset }, (volume) =>
        write(new ImageTree(volume), new Progress(signal, copyProgress(show))),
      ),
    ),
  );
}
