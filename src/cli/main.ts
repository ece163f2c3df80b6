/** Where the command line starts. */

import type { Daemon } from "../daemon/launch.js";
import { rawArguments } from "../host/fs.js";
import { complain } from "./output.js";

/** `isHelper` if mount(8) has run us, with `IMAGE DIR -o OPTIONS` and no command. */
export async function main(given: string[], daemon?: Daemon, isHelper = false): Promise<void> {
  let args = [...rawArguments(given)];
  if (isHelper) {
    const { commandForMount } = await import("./mount-helper.js");
    const command = await commandForMount(args).catch(complain);
    // The background process would keep this one alive.
    if (!command) process.exit();
    args = command;
  }
  // An owner after this flag is optional, and the image that may follow instead is none.
  const bare = args.indexOf("--root-owner");
  if (bare > 0 && !/^\d+[:.]\d+$/.test(args[bare + 1] ?? "")) args.push(...args.splice(bare, 1));
  const { buildProgram } = await import("./program.js");
  await buildProgram(daemon).parseAsync(args, { from: "user" }).catch(complain);
}
