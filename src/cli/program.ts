/**
 * Gathers the commands. Every start loads all of `commands/`, so a file there imports the
 * filesystem only inside its action. An action with helpers that need it is a file in `actions/`.
 */
import { Command } from "commander";
import type { Daemon } from "../daemon/launch.js";
import { keepHeapSmall } from "../daemon/v8-flags.js";
import { printable } from "../encoding/printable.js";
import { readPackageFile } from "../host/package-file.js";
import { addCat } from "./commands/cat.js";
import { addCp } from "./commands/cp.js";
import { addDf } from "./commands/df.js";
import { addDiff } from "./commands/diff.js";
import { addDu } from "./commands/du.js";
import { addFsck } from "./commands/fsck.js";
import { addHelp } from "./commands/help.js";
import { addInfo } from "./commands/info.js";
import { addInspect } from "./commands/inspect.js";
import { addLab } from "./commands/lab.js";
import { addLs } from "./commands/ls.js";
import { addMkdir } from "./commands/mkdir.js";
import { addMkfs } from "./commands/mkfs.js";
import { addMount } from "./commands/mount.js";
import { addMv } from "./commands/mv.js";
import { addResize } from "./commands/resize.js";
import { addRm } from "./commands/rm.js";
import { addSnapshot } from "./commands/snapshot.js";
import { addStat } from "./commands/stat.js";
import { addStats } from "./commands/stats.js";
import { addTar } from "./commands/tar.js";
import { addTrace } from "./commands/trace.js";
import { addTrim } from "./commands/trim.js";
import { addUmount } from "./commands/umount.js";
import { addUndo } from "./commands/undo.js";
import { examples } from "./define.js";

/** In the order of `--help`. */
const COMMANDS = [
  addMount,
  addUmount,
  addStats,
  addTrace,
  addMkfs,
  addInfo,
  addFsck,
  addUndo,
  addResize,
  addTrim,
  addSnapshot,
  addDiff,
  addInspect,
  addLab,
  addLs,
  addCat,
  addCp,
  addMv,
  addMkdir,
  addRm,
  addTar,
  addStat,
  addDf,
  addDu,
  addHelp,
];

/** The commands whose work grows with the number of files. So does that of `mkfs --from`. */
const WALKS_TREES = /^(fsck|inspect|ls|cp|mv|rm|tar|du)$/;

export function buildProgram(daemon?: Daemon): Command {
  const { version } = JSON.parse(readPackageFile("package.json"));
  const program = new Command("pintosfs")
    .description("A crash-safe Linux filesystem in one image file.")
    .version(version)
    .addHelpText(
      "after",
      examples("mkfs disk.img", "mount disk.img /mnt/p", "umount /mnt/p", "ls -l disk.img:/"),
    )
    .configureOutput({
      outputError(text, say) {
        const cause = printable(
          text
            .trim()
            .replace(/^error: /, "")
            .replace("\n(Did", " (did"),
        );
        say(`pintosfs: ${cause}; see --help\n`);
      },
    });
  program.hook("preAction", (_, command) =>
    WALKS_TREES.test(command.name()) || command.opts().from ? keepHeapSmall() : undefined,
  );
  for (const add of COMMANDS) add(program, daemon);
  return program;
}
