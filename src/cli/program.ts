/** The command line. Each command's code is loaded only when it runs. */
import { Command, Option } from "commander";
import { readPackageFile } from "../tools/package-file.js";
import { type Daemon, mount } from "./mount.js";
import { complain, printable } from "./output.js";

/** As fsck(8) has it. */
const FSCK_COULD_NOT_RUN = 8;

function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  pintosfs ${line}`).join("\n")}`;
}

const hidden = (flags: string) => new Option(flags).hideHelp();
const imageCommands = () => import("./image-commands.js");
const fileCommands = () => import("./file-commands.js");

function addImageCommands(program: Command): void {
  program
    .command("mkfs <image>")
    .description("format an image file or a block device")
    .option(
      "-s, --size <size>",
      "such as 64M or 1.5G (default: the target's own, or the profile's)",
    )
    .option("--profile <name>", "standard (the default), or pintos for the course's numbers")
    .option("-L, --label <label>", "a name of up to 64 bytes")
    .option("-U, --uuid <uuid>", "with SOURCE_DATE_EPOCH, this makes the image reproducible")
    .option("-d, --from <dir>", "fill the volume with a copy of this directory")
    .option("-F, --force", "erase whatever the target holds")
    .option("-q, --quiet", "print nothing")
    .addHelpText(
      "after",
      examples(
        "mkfs disk.img --size 10G",
        "mkfs lab.img --profile pintos",
        "mkfs site.img --from ./public",
      ),
    )
    .action(async (image, flags) => (await imageCommands()).mkfs(image, flags));
  program
    .command("info <image>")
    .description("show an image's size, use and state")
    .option("--json", "print JSON")
    .addHelpText("after", examples("info disk.img"))
    .action(async (image, flags) => (await imageCommands()).info(image, flags));
  const fsck = program
    .command("fsck <image>")
    .description("check an image, and repair it if asked")
    .option("--repair", "mend it, and move what can be saved to /lost+found")
    .option("--json", "print JSON")
    .addHelpText("after", "\nExit status: 0 clean, 1 repaired, 4 damage left, 8 could not run.")
    .addHelpText("after", examples("fsck disk.img", "fsck disk.img --repair"))
    .exitOverride(({ exitCode }) => process.exit(exitCode && FSCK_COULD_NOT_RUN))
    .action(async (image, flags) =>
      (await imageCommands())
        .fsck(image, flags)
        .catch((error) => complain(error, FSCK_COULD_NOT_RUN)),
    );
  // What fsck(8) and systemd pass to fsck.pintosfs. Only -y and -n make a difference.
  for (const flag of ["-y", "-n", "-a", "-p", "-f"]) fsck.addOption(hidden(flag));
  program
    .command("resize <image> <size>")
    .description("grow an image that is not mounted")
    .addHelpText("after", examples("resize disk.img 20G"))
    .action(async (image, size) => (await imageCommands()).resize(image, size));
  program
    .command("inspect <image> [path]")
    .description("show the superblock and groups, or a file's inode and pointers")
    .option("--json", "print JSON")
    .option("--html <file>", "write a page with a map of the blocks and the tree of files")
    .addHelpText(
      "after",
      examples("inspect disk.img /docs/big.bin", "inspect disk.img --html disk.html"),
    )
    .action(async (image, path, flags) =>
      (await import("./inspect.js")).inspect(image, path, flags),
    );
}

function addMountCommands(program: Command, daemon: Daemon | undefined): void {
  program
    .command("mount <image> <dir>")
    .description("mount an image, and return once the mount works")
    .option("-f, --foreground", "stay in the foreground, and log to the terminal")
    .option(
      "-o, --options <list>",
      "ro, allow_other, suid, dev, noexec, noatime, direct_io, writeback_cache",
      (list: string, earlier: string[] = []) => [...earlier, list],
    )
    .option("--driver <name>", "direct (the default) or fuse-native")
    .option("--cache-size <size>", "such as 256M (default: the profile's)")
    .option("--log-level <level>", "debug logs every request (default: info; warn for syslog)")
    .option("--log-file <file>", "append the log here (default: syslog, or the terminal with -f)")
    .addHelpText(
      "after",
      examples(
        "mount disk.img /mnt/p",
        "mount disk.img /mnt/p -o ro,allow_other",
        "mount disk.img /mnt/p -f --log-level debug",
      ),
    )
    .action((image, directory, flags) => mount({ image, directory, flags }, daemon));
  program
    .command("umount <dir>")
    .alias("unmount")
    .description("unmount, and return once the image is flushed")
    .addHelpText("after", examples("umount /mnt/p"))
    .action(async (directory) => (await import("./umount.js")).umount(directory));
  program
    .command("stats <dir>")
    .description("show what the cache of a live mount is doing")
    .option("--json", "print JSON")
    .option("--watch", "keep showing it; on a terminal, draw the slots and the clock hand")
    .option("--reset", "flush, empty the cache and zero the counters")
    .addHelpText("after", examples("stats /mnt/p --watch", "stats /mnt/p --reset"))
    .action(async (directory, flags) => (await import("./stats.js")).stats(directory, flags));
}

function addFileCommands(program: Command): void {
  program
    .command("ls <image:path...>")
    .description("list files in an image, without mounting it")
    .option("-l", "show modes, owners, sizes and times")
    .option("-a, --all", "show names that start with a dot")
    .option("-R, --recursive", "list subdirectories too")
    .addHelpText("after", examples("ls -lR disk.img:/"))
    .action(async (operands, flags) => (await import("./ls.js")).ls(operands, flags));
  program
    .command("cat <image:path...>")
    .description("print files of an image")
    .addHelpText("after", examples("cat disk.img:/notes.txt"))
    .action(async (operands) => (await fileCommands()).cat(operands));
  program
    .command("cp <paths...>")
    .usage("[options] <source...> <target>")
    .description("copy into, out of or between images")
    .option("-r, --recursive", "copy directories, keeping modes, times, links and holes")
    .addOption(hidden("-R"))
    .addOption(hidden("-a, --archive"))
    .addHelpText("after", examples("cp notes.txt disk.img:/", "cp -r disk.img:/docs ./docs"))
    .action(async (operands, flags) => (await import("./cp.js")).cp(operands, flags));
  program
    .command("mkdir <image:path...>")
    .description("make directories in an image")
    .option("-p, --parents", "make the parents too, and do not mind what exists")
    .addHelpText("after", examples("mkdir -p disk.img:/a/b/c"))
    .action(async (operands, flags) => (await fileCommands()).mkdir(operands, flags));
  program
    .command("rm <image:path...>")
    .description("remove files from an image")
    .option("-r, --recursive", "remove directories with all that they hold")
    .addOption(hidden("-R"))
    .option("-f, --force", "do not mind what does not exist")
    .addHelpText("after", examples("rm -r disk.img:/a"))
    .action(async (operands, flags) => (await fileCommands()).rm(operands, flags));
}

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
      outputError(text, write) {
        const cause = printable(
          text
            .trim()
            .replace(/^error: /, "")
            .replace("\n(Did", " (did"),
        );
        write(`pintosfs: ${cause}; see --help\n`);
      },
    });
  addMountCommands(program, daemon);
  addImageCommands(program);
  addFileCommands(program);
  return program;
}
