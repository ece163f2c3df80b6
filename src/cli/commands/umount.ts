/** `pintosfs umount`. */
import type { Command } from "commander";
import { define } from "../define.js";

export function addUmount(program: Command): void {
  define(
    program,
    "umount <dir>",
    "unmount a directory or an image, and return once that is flushed",
    ["umount /mnt/p", "umount disk.img"],
    ["-v"],
  )
    .alias("unmount")
    .option("-l, --lazy", "if it is busy, detach it now, and let it end with its last user")
    .option("-f, --force", "cut off a mount that hangs, whatever its process is doing")
    .action(async (path, flags) => (await import("../actions/umount.js")).umount(path, flags));
}
