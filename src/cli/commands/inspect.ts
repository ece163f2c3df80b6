/** `pintosfs inspect`. */
import type { Command } from "commander";
import { define } from "../define.js";

export function addInspect(program: Command): void {
  const views = [
    "inspect disk.img /docs/big.bin",
    "inspect disk.img --block 1",
    "inspect disk.img --html disk.html",
  ];
  define(
    program,
    "inspect <image> [path]",
    "show the structure of a volume, a file, a block or the log",
    views,
  )
    .option("--block <number>", "decode a block, and say whose it is")
    .option("--inode <number>", "show a file by its inode's number")
    .option("--log", "list the journal's transactions and their blocks")
    .option("--json", "print JSON")
    .option("--html <file>", "write a page with a map of the blocks and the tree of files")
    .action(async (image, path, flags) =>
      (await import("../actions/inspect.js")).inspect(image, path, flags),
    );
}
