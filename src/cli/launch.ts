/**
 * Starts a mount's process. Starting Node is most of a mount, so this is a bundle of its own, which
 * runs before the rest of the command line is even loaded.
 */
import { type ChildProcessByStdio, spawn } from "node:child_process";
import { availableParallelism } from "node:os";
import type { Readable, Writable } from "node:stream";
import { fileURLToPath } from "node:url";
import type { MountOrder } from "../fuse/options.js";

/** V8 compiles on up to four threads. They should leave a processor to the requests. */
export function nodeOptionsForMount(): string[] {
  return [`--v8-pool-size=${Math.max(1, Math.min(4, availableParallelism() - 1))}`];
}

/** The process that will serve a mount. It waits for its order, and ends if we do first. */
export class Daemon {
  private readonly child: ChildProcessByStdio<Writable, Readable, null>;
  private readonly outcome: Promise<string | undefined>;

  /** `title` is only for `ps` to show. */
  constructor(title: string[]) {
    // Node reads those certificates at start-up, and a mount has no use for them.
    const { NODE_EXTRA_CA_CERTS: _, ...env } = process.env;
    const script = fileURLToPath(new URL("../../bin/daemon.cjs", import.meta.url));
    const options = [...nodeOptionsForMount(), ...process.execArgv];
    this.child = spawn(process.execPath, [...options, script, ...title], {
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
      this.child
        .on("error", (error) => settle(error.message))
        .on("close", (status, signal) => {
          const how = signal ?? `status ${status}`;
          const unexplained = `the mount process ended (${how}); run with -f to see why`;
          settle(said.trim() || unexplained);
        });
    });
  }

  /** Resolves when the mount works, or else to why it does not. */
  serve(order: MountOrder): Promise<string | undefined> {
    this.child.stdin.end(JSON.stringify(order));
    return this.outcome;
  }
}

/** Nothing, if the arguments ask for the foreground or for help. */
export function daemonFor(args: string[]): Daemon | undefined {
  const staysHere = args.some((arg) => /^(-[fh]|--foreground|--help)$/.test(arg));
  return staysHere ? undefined : new Daemon(args);
}
