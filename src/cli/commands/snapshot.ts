/** `pintosfs snapshot`, and its four commands. */
import type { Command } from "commander";
import { define, examples } from "../define.js";

const actions = () => import("../actions/snapshot.js");

export function addSnapshot(program: Command): void {
  const snapshot = program
    .command("snapshot")
    .description("create, list, restore or delete snapshots of an image or a mount")
    .helpCommand(false)
    .addHelpText(
      "after",
      examples("snapshot create disk.img before", "cp disk.img:/.snapshots/before/notes ."),
    );
  define(snapshot, "create <image> <name>", "keep the volume as it is now, in /.snapshots/NAME", [
    "snapshot create disk.img before",
    "snapshot create /mnt/p monday",
  ]).action(async (image, name, flags) => (await actions()).create(image, name, flags));
  define(snapshot, "list <image>", "show each one's time, and the space that deleting it frees", [
    "snapshot list disk.img",
  ])
    .option("--json", "print JSON")
    .action(async (image, flags) => (await actions()).list(image, flags));
  define(snapshot, "restore <image> <name>", "discard all changes since one; unmount first", [
    "snapshot restore disk.img before",
  ]).action(async (image, name, flags) => (await actions()).restore(image, name, flags));
  define(snapshot, "delete <image> <name>", "remove one, and free the space that only it holds", [
    "snapshot delete disk.img before",
  ]).action(async (image, name, flags) => (await actions()).remove(image, name, flags));
}
