/**
 * Starts a mount's process. Starting Node is most of a mount, so this is a bundle of its own, which
 * runs before the rest of the command line is even loaded.
 */
import { type ChildProcessByStdio, spawn } from "node:child_process";
import { availableParallelism } from "node:os";
import type { Readable, Writable } from "node:stream";
import { fileURLToPath } from "node:url";
import type { MountArguments } from "../fuse/options.js";

/** V8 compiles on up to four threads. They should leave a processor to the requests. */
export function nodeOptionsForMount(): string[] {
  return [`--v8-pool-size=${Math.max(1, Math.min(4, availableParallelism() - 1))}`];
}

/**
 * Until our first line has run, SIGUSR1 makes Node open its debugger's port. Where Node cannot be
 * told not to, it is given a host that is no name at all, which fails without a query.
 */
const NO_DEBUGGER = process.allowedNodeEnvironmentFlags.has("--disable-sigusr1")
  ? "--disable-sigusr1"
  : "--inspect-port=..:0";
/** All that a mount keeps of the environment: where to find its helper and its libraries. */
const KEPT_VARIABLES = ["PATH", "LD_LIBRARY_PATH"];

/** What the process tells us. With neither field, it says that the mount works. */
export interface DaemonMessage {
  notice?: string;
  failure?: string;
}

/** The process that will serve a mount. It waits for its arguments, and ends if we do first. */
export class Daemon {
  private readonly child: ChildProcessByStdio<Writable, Readable, null>;
  private readonly outcome: Promise<string | undefined>;
  private onNotice: (notice: string) => void = () => {};

  /** `title` is only for `ps` to show. */
  constructor(title: string[]) {
    const env = Object.fromEntries(KEPT_VARIABLES.map((name) => [name, process.env[name]]));
    const script = fileURLToPath(new URL("../../bin/daemon.cjs", import.meta.url));
    const options = [...nodeOptionsForMount(), NO_DEBUGGER];
    this.child = spawn(process.execPath, [...options, script, ...title], {
      stdio: ["pipe", "pipe", "ignore"],
      env,
    });
    this.child.stdin.on("error", () => {});
    this.outcome = new Promise((settle) => {
      let said = "";
      this.child.stdout.setEncoding("utf8").on("data", (text) => {
        const lines = (said + text).split("\n");
        said = lines.pop()!;
        for (const { notice, failure } of lines.map((line): DaemonMessage => JSON.parse(line))) {
          if (notice) this.onNotice(notice);
          else settle(failure);
        }
      });
      this.child
        .on("error", (error) => settle(error.message))
        .on("close", (status, signal) => {
          const how = signal ?? `status ${status}`;
          settle(`the mount process ended (${how}); run with -f to see why`);
        });
    });
  }

  /** Resolves when the mount works, or else to why it does not. */
  serve(args: MountArguments, onNotice: (notice: string) => void): Promise<string | undefined> {
    this.onNotice = onNotice;
    this.child.stdin.end(JSON.stringify(args));
    return this.outcome;
  }
}

/** Nothing, if the arguments ask for the foreground or for help. */
export function daemonFor(args: string[]): Daemon | undefined {
  const staysHere = args.some((arg) => /^(-[fh]|--foreground|--help)$/.test(arg));
  return staysHere ? undefined : new Daemon(args);
}
