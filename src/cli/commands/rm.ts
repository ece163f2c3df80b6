/** `pintosfs rm`. */
import type { Command } from "commander";
import { define } from "../define.js";

export function addRm(program: Command): void {
  define(
    program,
    "rm <image:path...>",
    "remove files from an image",
    ["rm -r disk.img:/a", "rm 'disk.img:/*.log'"],
    ["-R"],
  )
    .option("-r, --recursive", "remove directories with all that they hold")
    .option("-d, --dir", "remove empty directories")
    .option("-f, --force", "do not mind what does not exist")
    .option("-v, --verbose", "name what is removed")
    .action(async (operands, flags) => (await import("../actions/rm.js")).rm(operands, flags));
}
