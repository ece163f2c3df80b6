/** `pintosfs stat`. */
import type { Command } from "commander";
import { define } from "../define.js";

export function addStat(program: Command): void {
  define(program, "stat <image:path...>", "show the size, mode, owner and times of files", [
    "stat disk.img:/notes.txt",
  ])
    .option("-L, --dereference", "follow a symbolic link")
    .option("-c, --format <format>", "print only this, such as '%s %a', as stat(1) does")
    .action(async (operands, flags) => (await import("../actions/stat.js")).stat(operands, flags));
}
