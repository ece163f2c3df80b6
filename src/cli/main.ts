/** Where the command line starts. */
import { rawArguments } from "../os/fs.js";
import type { Daemon } from "./launch.js";
import { complain } from "./output.js";

export async function main(given: string[], daemon?: Daemon): Promise<void> {
  // mount(8) runs `pintosfs IMAGE DIR -o OPTIONS`, with no command.
  const isFromMount = given[0] !== "mount" && given[2] === "-o";
  const args = isFromMount ? ["mount", ...rawArguments(given)] : [...rawArguments(given)];
  // An owner after this flag is optional, and the image that may follow instead is none.
  const bare = args.indexOf("--root-owner");
  if (bare > 0 && !/^\d+[:.]\d+$/.test(args[bare + 1] ?? "")) args.push(...args.splice(bare, 1));
  const { buildProgram } = await import("./program.js");
  await buildProgram(daemon).parseAsync(args, { from: "user" }).catch(complain);
}
