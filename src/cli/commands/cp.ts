/** `pintosfs cp`. */
import type { Command } from "commander";
import { define } from "../define.js";

export function addCp(program: Command): void {
  const copies = [
    "cp notes.txt disk.img:/",
    "cp -r disk.img:/docs ./docs",
    "cp - disk.img:/from-a-pipe",
  ];
  define(program, "cp <paths...>", "copy into, out of or between images", copies, [
    "-R",
    "-a, --archive",
    "-p",
    "-f, --force",
  ])
    .usage("[options] <source...> <target>")
    .option("-r, --recursive", "copy directories, keeping modes, times, links and holes")
    .option("-v, --verbose", "name each file")
    .action(async (operands, flags) =>
      (await import("../actions/transfer.js")).copyOrMove(operands, flags, false),
    );
}
