/** Where the command line starts. */
import { Daemon } from "./mount.js";
import { complain } from "./output.js";

export async function main(given: string[]): Promise<void> {
  // mount(8) runs `pintosfs IMAGE DIR -o OPTIONS`, with no command.
  const isFromMount = given[0] !== "mount" && given[2] === "-o";
  const args = isFromMount ? ["mount", ...given] : [...given];
  // An owner after this flag is optional, and the image that may follow instead is none.
  const bare = args.indexOf("--root-owner");
  if (bare > 0 && !/^\d+[:.]\d+$/.test(args[bare + 1] ?? "")) args.push(...args.splice(bare, 1));
  // Starting Node is most of a mount, so the mount's process starts while we read the arguments.
  const wantsDaemon =
    args[0] === "mount" && !args.some((arg) => /^(-[fh]|--foreground|--help)$/.test(arg));
  const daemon = wantsDaemon ? new Daemon(args.slice(1)) : undefined;
  const { buildProgram } = await import("./program.js");
  await buildProgram(daemon).parseAsync(args, { from: "user" }).catch(complain);
}
