/** `pintosfs mount`. In the background case this process only waits, so it loads next to nothing. */
import { spawn } from "node:child_process";
import { fileURLToPath } from "node:url";
import { FsError } from "../os/errors.js";
import { complain } from "./output.js";
import type { MountFlags } from "./serve.js";

const DAEMON = fileURLToPath(new URL("daemon.js", import.meta.url));

function startDaemon(image: string, directory: string, flags: MountFlags): Promise<void> {
  // Node reads those certificates at start-up, and a mount has no use for them.
  const { NODE_EXTRA_CA_CERTS: _, ...env } = process.env;
  const daemon = spawn(
    process.execPath,
    [...process.execArgv, DAEMON, image, directory, JSON.stringify(flags)],
    {
      detached: true,
      stdio: ["ignore", "pipe", "ignore"],
      env,
    },
  );
  return new Promise((ready, fail) => {
    let said = "";
    daemon.stdout.setEncoding("utf8").on("data", (text) => {
      said += text;
      if (!said.startsWith("\n")) return;
      daemon.stdout.destroy();
      daemon.unref();
      ready();
    });
    daemon.on("error", fail).on("close", (status, signal) => {
      const unexplained = `the mount process ended (${signal ?? `status ${status}`}); run with -f to see why`;
      fail(new FsError("EIO", said.trim() || unexplained));
    });
  });
}

export async function mount(image: string, directory: string, flags: MountFlags): Promise<void> {
  if (!flags.foreground) return startDaemon(image, directory, flags);
  const { serve } = await import("./serve.js");
  await serve(image, directory, flags).catch(complain);
  // The threads of fuse-native would keep the process alive.
  process.exit();
}
