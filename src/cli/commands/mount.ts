/**
 * `pintosfs mount`. In the background case this process only waits, so it loads next to nothing.
 */
import type { Command } from "commander";
import { Daemon } from "../../daemon/launch.js";
import { FsError } from "../../device/errors.js";
import type { MountArguments } from "../../fuse/options.js";
import { define } from "../define.js";
import { complain, warn } from "../output.js";

async function mount(args: MountArguments, daemon: Daemon | undefined): Promise<void> {
  if (args.flags.foreground)
    await (await import("../../daemon/serve.js")).serve(args).catch(complain);
  else {
    const failure = await (daemon ?? new Daemon([args.image, args.directory])).serve(args, warn);
    if (failure) throw new FsError("EIO", failure);
  }
  // The background process, or the threads of fuse-native, would keep this one alive.
  process.exit();
}

export function addMount(program: Command, daemon: Daemon | undefined): void {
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
}
