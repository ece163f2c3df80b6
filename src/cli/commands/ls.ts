/** `pintosfs ls`. */
import type { Command } from "commander";
import { define, humanReadable } from "../define.js";

export function addLs(program: Command): void {
  humanReadable(
    define(program, "ls <image:path...>", "list files in an image", ["ls -lhR disk.img:/"], ["-n"]),
  )
    .option("-l", "show modes, owners, sizes and times")
    .option("-a, --all", "show names that start with a dot")
    .option("-A, --almost-all", "the same, but not . and ..")
    .option("-d, --directory", "show a directory itself, not what it holds")
    .option("-i, --inode", "show the inodes' numbers")
    .option("-R, --recursive", "list subdirectories too")
    .option("-t", "newest first")
    .option("-S", "largest first")
    .option("-r, --reverse", "in reverse order")
    .option("-1", "one name on each line")
    .action(async (operands, flags) => (await import("../actions/ls.js")).ls(operands, flags));
}
