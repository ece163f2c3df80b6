/** `pintosfs trace`. */
import type { Command } from "commander";
import { define } from "../define.js";

export function addTrace(program: Command): void {
  define(
    program,
    "trace <dir> [command...]",
    "show every block that each operation of a live mount touches",
    ["trace /mnt/p -- mkdir /mnt/p/a", "trace /mnt/p --html replay.html"],
  )
    .usage("[options] <dir> [-- command...]")
    .option("-v, --verbose", "show every event in order, not each block once")
    .option("--json", "print one line of JSON for each operation")
    .option("--html <file>", "write a page that replays the trace")
    .action(async (path, command, flags) =>
      (await import("../actions/trace.js")).trace(path, command, flags),
    );
}
