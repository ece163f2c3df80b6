/** The command line. Each command's code is loaded only when it runs. */
import { Command, Option } from "commander";
import type { Daemon } from "../daemon/launch.js";
import { keepHeapSmall } from "../daemon/v8-flags.js";
import { readPackageFile } from "../host/package-file.js";
import { mount } from "./mount.js";
import { complain, printable, write } from "./output.js";

/** As fsck(8) has it. */
const FSCK_COULD_NOT_RUN = 8;

/** The commands whose work grows with the number of files. So does that of `mkfs --from`. */
const WALKS_TREES = /^(fsck|inspect|ls|cp|mv|rm|tar|du)$/;

const hidden = (flags: string) => new Option(flags).hideHelp();
const imageCommands = () => import("./image-commands.js");
const fileCommands = () => import("./file-commands.js");
const usageCommands = () => import("./usage-commands.js");

function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  pintosfs ${line}`).join("\n")}`;
}

/**
 * A command that takes an image. `ignored` are flags of its namesake that ask for what it does
 * anyway.
 */
function define(
  program: Command,
  usage: string,
  description: string,
  samples: string[],
  ignored: string[] = [],
) {
  const command = program
    .command(usage)
    .description(description)
    .addHelpText("after", examples(...samples));
  for (const flag of ignored) command.addOption(hidden(flag));
  return command.option(
    "--offset <size>",
    "where in the image the volume starts, such as 1M or 2048s",
  );
}

/** In these commands -h is not for help. */
function humanReadable(command: Command): Command {
  return command
    .helpOption("--help")
    .option("-h, --human-readable", "print sizes like 1.5K and 20M");
}

function addMountCommands(program: Command, daemon: Daemon | undefined): void {
  const samples = [
    "mount disk.img /mnt/p",
    "mount disk.img /mnt/p -o ro,allow_other",
    "mount disk.img /mnt/p -f --log-level debug",
  ];
  define(
    program,
    "mount <image> [dir]",
    "mount an image, and return once the mount works",
    samples,
    ["-w, --rw", "-n", "-v"],
  )
    .option("-f, --foreground", "stay in the foreground, and log to the terminal")
    .option("-r, --read-only", "the same as -o ro")
    .option(
      "-o, --options <list>",
      "such as ro,allow_other; `pintosfs help mount` has them all",
      (list: string, earlier: string[] = []) => [...earlier, list],
    )
    .option("--driver <name>", "direct (the default) or fuse-native")
    .option("--cache-size <size>", "such as 256M (default: the profile's)")
    .option("--log-level <level>", "debug logs every request (default: info; warn for syslog)")
    .option("--log-file <file>", "append the log here (default: syslog, or the terminal with -f)")
    .action((image, directory, { options = [], readOnly, rw, offset, n, v, ...flags }, command) => {
      const all = [...options, readOnly && "ro", rw && "rw", offset && `offset=${offset}`].filter(
        Boolean,
      );
      if (!directory && !/\bremount\b/.test(all.join()))
        command.error("missing required argument 'dir'");
      return mount({ image, directory: directory ?? image, options: all, flags }, daemon);
    });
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
    .action(async (path, flags) => (await import("./actions/umount.js")).umount(path, flags));
  define(program, "stats <dir>", "show what the cache of a live mount is doing", [
    "stats /mnt/p --watch",
    "stats /mnt/p --reset",
  ])
    .option("--json", "print JSON")
    .option("--watch", "keep showing it; on a terminal, draw the slots and the clock hand")
    .option("--reset", "flush, empty the cache and zero the counters")
    .action(async (path, flags) => (await import("./stats.js")).stats(path, flags));
  define(
    program,
    "trace <dir> [command...]",
    "show every block that each operation of a live mount touches",
    ["trace /mnt/p -- mkdir /mnt/p/a", "trace /mnt/p --html replay.html"],
  )
    .usage("[options] <dir> [-- command...]")
    .option("--json", "print one line of JSON for each operation")
    .option("--html <file>", "write a page that replays the trace")
    .action(async (path, command, flags) =>
      (await import("./actions/trace.js")).trace(path, command, flags),
    );
}

function addImageCommands(program: Command): void {
  const samples = [
    "mkfs disk.img 10G",
    "mkfs lab.img --profile pintos",
    "mkfs site.img --from ./public --size auto",
  ];
  define(program, "mkfs <image> [size]", "format an image file or a block device", samples, ["-v"])
    .option(
      "-s, --size <size>",
      "such as 64M, 1.5G or auto (default: the target's own, or the profile's)",
    )
    .option("--profile <name>", "standard (the default), or pintos for the course's numbers")
    .option("-L, --label <label>", "a name of up to 64 bytes")
    .option("-U, --uuid <uuid>", "with SOURCE_DATE_EPOCH, this makes the image reproducible")
    .option(
      "-d, --from <source>",
      "fill the volume from a directory, a tar archive, or - for the input",
    )
    .option("--owner <uid:gid>", "give all that --from brings to this owner")
    .option("--root-owner [uid:gid]", "the owner of the root directory (default: you)")
    .option("-F, --force", "erase whatever the target holds")
    .option("-q, --quiet", "print nothing")
    .action(async (image, size, flags) => {
      if (flags.rootOwner === true)
        flags.rootOwner = `${process.getuid?.() ?? 0}:${process.getgid?.() ?? 0}`;
      await (await imageCommands()).mkfs(image, size, flags);
    });
  define(program, "info <image>", "show an image's size, use and state", ["info disk.img"])
    .option("--json", "print JSON")
    .action(async (image, flags) => (await imageCommands()).info(image, flags));
  // The last are what fsck(8) and systemd pass to a checker. Only -y and -n make a difference.
  define(
    program,
    "fsck <image>",
    "check an image, and repair it if asked",
    ["fsck disk.img", "fsck disk.img --repair --undo disk.undo"],
    ["-y", "-n", "-a", "-p", "-f", "-C [fd]"],
  )
    .option("--repair", "mend it; without this, say what that would cost")
    .option("-z, --undo <file>", "keep what the repair overwrites, for `pintosfs undo`")
    .option("-v, --verbose", "list every problem, and describe the volume")
    .option("--json", "print JSON")
    .addHelpText("after", "\nExit status: 0 clean, 1 repaired, 4 damage left, 8 could not run.")
    .exitOverride(({ exitCode }) => process.exit(exitCode && FSCK_COULD_NOT_RUN))
    .action(async (image, flags) =>
      (await import("./fsck.js"))
        .fsck(image, flags)
        .catch((error) => complain(error, FSCK_COULD_NOT_RUN)),
    );
  define(program, "undo <file> <image>", "put back what a repair overwrote", [
    "undo disk.undo disk.img",
  ])
    .option("-f, --force", "even if the image has been written to since")
    .action(async (file, image, flags) => (await import("./fsck.js")).undo(file, image, flags));
  define(program, "resize <image> <size>", "grow an image or a mount", [
    "resize disk.img 20G",
    "resize /mnt/p +1G",
  ]).action(async (image, size, flags) => (await imageCommands()).resize(image, size, flags));
  define(
    program,
    "trim <image>",
    "give the free space of an image or a mount back to the host",
    ["trim disk.img"],
    ["-v"],
  ).action(async (image, flags) => (await imageCommands()).trim(image, flags));
  const views = [
    "inspect disk.img /docs/big.bin",
    "inspect disk.img --block 1",
    "inspect disk.img --html disk.html",
  ];
  define(
    program,
    "inspect <image> [path]",
    "show the structure of a volume, a file, a block or the log",
    views,
  )
    .option("--block <number>", "decode a block, and say whose it is")
    .option("--inode <number>", "show a file by its inode's number")
    .option("--log", "list the journal's transactions and their blocks")
    .option("--json", "print JSON")
    .option("--html <file>", "write a page with a map of the blocks and the tree of files")
    .action(async (image, path, flags) =>
      (await import("./actions/inspect.js")).inspect(image, path, flags),
    );
}

function addFileCommands(program: Command): void {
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
    .action(async (operands, flags) => (await import("./actions/ls.js")).ls(operands, flags));
  define(program, "cat <image:path...>", "print files of an image", [
    "cat disk.img:/notes.txt",
  ]).action(async (operands, flags) => (await fileCommands()).cat(operands, flags));
  const copies = [
    "cp notes.txt disk.img:/",
    "cp -r disk.img:/docs ./docs",
    "cp - disk.img:/from-a-pipe",
  ];
  define(program, "cp <paths...>", "copy into, out of or between images", copies, [
    "-R",
    "-a, --archive",
    "-p",
    "-f, --force",
  ])
    .usage("[options] <source...> <target>")
    .option("-r, --recursive", "copy directories, keeping modes, times, links and holes")
    .option("-v, --verbose", "name each file")
    .action(async (operands, flags) =>
      (await import("./actions/transfer.js")).copyOrMove(operands, flags, false),
    );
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
      (await import("./actions/transfer.js")).copyOrMove(operands, flags, true),
    );
  define(program, "mkdir <image:path...>", "make directories in an image", [
    "mkdir -p disk.img:/a/b/c",
  ])
    .option("-p, --parents", "make the parents too, and do not mind what exists")
    .action(async (operands, flags) => (await fileCommands()).mkdir(operands, flags));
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
    .action(async (operands, flags) => (await fileCommands()).rm(operands, flags));
  define(
    program,
    "tar <image:path> [path]",
    "write a tar archive of an image, or of a part of it",
    ["tar disk.img > all.tar", "tar disk.img:/docs -f docs.tgz"],
    ["-c"],
  )
    .option("-f, --file <file>", "write here (default: standard output)")
    .option("-z, --gzip", "compress it (default: if the file's name ends in .gz or .tgz)")
    .action(async (image, path, flags) =>
      (await import("./actions/tar.js")).tar(path ? [image, path] : [image], flags),
    );
}

function addUsageCommands(program: Command): void {
  define(program, "stat <image:path...>", "show the size, mode, owner and times of files", [
    "stat disk.img:/notes.txt",
  ])
    .option("-L, --dereference", "follow a symbolic link")
    .option("-c, --format <format>", "print only this, such as '%s %a', as stat(1) does")
    .action(async (operands, flags) => (await usageCommands()).stat(operands, flags));
  humanReadable(
    define(program, "df <image...>", "show how full images are", ["df -h disk.img"], ["-k"]),
  )
    .option("-i, --inodes", "count inodes")
    .action(async (operands, flags) => (await usageCommands()).df(operands, flags));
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
    .action(async (operands, flags) => (await usageCommands()).du(operands, flags));
}

function addHelp(program: Command): void {
  program
    .helpCommand(false)
    .command("help [command]")
    .description("show the manual on a command; `help manual` shows all of it")
    .addHelpText("after", examples("help mount"))
    .action(async (name: string | undefined) => {
      const { manualText } = await import("./text/manual.js");
      const command = program.commands.find(
        (known) => known.name() === name || known.aliases().includes(name!),
      );
      if (name === "manual") return write(manualText());
      if (name && !command) program.error(`unknown command '${name}'`);
      (command ?? program).outputHelp();
      if (command) await write(manualText(command.name()));
    });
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
  addMountCommands(program, daemon);
  addImageCommands(program);
  addFileCommands(program);
  addUsageCommands(program);
  addHelp(program);
  return program;
}
