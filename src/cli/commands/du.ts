/** `pintosfs du`. */
import type { Command } from "commander";
import { define, humanReadable } from "../define.js";

export function addDu(program: Command): void {
  humanReadable(
    define(
      program,
      "du <image:path...>",
      "show the space that directories take",
      ["du -sh disk.img:/docs"],
      ["-k"],
    ),
  )
    .option("-s, --summarize", "show only the total of each")
    .option("-a, --all", "show files too")
    .option("-d, --max-depth <depth>", "go no deeper")
    .option("-b, --bytes", "count the bytes that files hold, not the space that they take")
    .option("-c, --total", "add a grand total")
    .action(async (operands, flags) => (await import("../actions/du.js")).du(operands, flags));
}
