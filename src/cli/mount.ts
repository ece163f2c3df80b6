/**
 * `pintosfs mount`. In the background case this process only waits, so it loads next to nothing.
 */
import { type ChildProcessByStdio, spawn } from "node:child_process";
import type { Readable, Writable } from "node:stream";
import { fileURLToPath } from "node:url";
import type { MountOrder } from "../fuse/options.js";
import { FsError } from "../os/errors.js";
import { complain } from "./output.js";

/** The process that will serve a mount. It waits for its order, and ends if we do first. */
export class Daemon {
  private readonly child: ChildProcessByStdio<Writable, Readable, null>;
  private readonly outcome: Promise<FsError | undefined>;

  /** `title` is only for `ps` to show. */
  constructor(title: string[]) {
    // Node reads those certificates at start-up, and a mount has no use for them.
    const { NODE_EXTRA_CA_CERTS: _, ...env } = process.env;
    const script = fileURLToPath(new URL("../../bin/daemon.cjs", import.meta.url));
    this.child = spawn(process.execPath, [...process.execArgv, script, ...title], {
      detached: true,
      stdio: ["pipe", "pipe", "ignore"],
      env,
    });
    this.child.stdin.on("error", () => {});
    this.outcome = new Promise((settle) => {
      let said = "";
      this.child.stdout.setEncoding("utf8").on("data", (text) => {
        said += text;
        if (said.startsWith("\n")) settle(undefined);
      });
      this.child.on("error", settle).on("close", (status, signal) => {
        const how = signal ?? `status ${status}`;
        const unexplained = `the mount process ended (${how}); run with -f to see why`;
        settle(new FsError("EIO", said.trim() || unexplained));
      });
    });
  }

  /** Resolves when the mount works. */
  async serve(order: MountOrder): Promise<void> {
    this.child.stdin.end(JSON.stringify(order));
    const failure = await this.outcome;
    if (failure) throw failure;
  }
}

export async function mount(order: MountOrder, daemon: Daemon | undefined): Promise<void> {
  if (order.flags.foreground) await (await import("./serve.js")).serve(order).catch(complain);
  else await (daemon ?? new Daemon([order.image, order.directory])).serve(order);
  // The background process, or the threads of fuse-native, would keep this one alive.
  process.exit();
}
