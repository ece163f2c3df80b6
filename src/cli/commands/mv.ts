/** `pintosfs mv`. */
import type { Command } from "commander";
import { define } from "../define.js";

export function addMv(program: Command): void {
  define(
    program,
    "mv <paths...>",
    "rename in an image, or move into or out of one",
    ["mv disk.img:/a disk.img:/b"],
    ["-f, --force"],
  )
    .usage("[options] <source...> <target>")
    .option("-v, --verbose", "name each file")
    .action(async (operands, flags) =>
      (await import("../actions/transfer.js")).copyOrMove(operands, flags, true),
    );
}
