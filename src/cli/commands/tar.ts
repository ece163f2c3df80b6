/** `pintosfs tar`. */
import type { Command } from "commander";
import { define } from "../define.js";

export function addTar(program: Command): void {
  define(
    program,
    "tar <image:path> [path]",
    "write a tar archive of an image, or of a part of it",
    ["tar disk.img > all.tar", "tar disk.img:/docs -f docs.tgz"],
    ["-c"],
  )
    .option("-f, --file <file>", "write here (default: standard output)")
    .option("-z, --gzip", "compress it (default: if the file's name ends in .gz or .tgz)")
    .action(async (image, path, flags) =>
      (await import("../actions/tar.js")).tar(path ? [image, path] : [image], flags),
    );
}
