/**
 * What each signal does to a mount's process. Those that report a crash, or stop it, do as ever.
 */
import { ignoreRealTimeSignals } from "../host/linux/process.js";

const EFFECTS = {
  unmount: ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGPWR", "SIGXCPU"],
  reopenLog: ["SIGUSR1"],
  /** The kernel sends SIGIO when someone waits to open the image. */
  commit: ["SIGUSR2", "SIGIO"],
};
/** Node ignores SIGPIPE and SIGXFSZ itself. */
const IGNORED = ["SIGALRM", "SIGVTALRM", "SIGSTKFLT"];

export function onSignalTo(effect: keyof typeof EFFECTS, act: () => void): void {
  for (const signal of EFFECTS[effect]) process.on(signal, () => act());
}

/** From now on, only a signal to unmount can end the process. The others wait for their meaning. */
export function ignoreStraySignals(): void {
  const isProfiled = process.execArgv.some((flag) => flag.includes("prof"));
  for (const signal of [...IGNORED, ...EFFECTS.commit, ...(isProfiled ? [] : ["SIGPROF"])])
    process.on(signal, () => {});
  ignoreRealTimeSignals();
}

/**
 * Node opens its debugger's port for NODE_OPTIONS, and for a SIGUSR1 that comes before our first
 * line has run. The port stays only if Node's own command line asks for it.
 */
export async function closeDebugger(): Promise<void> {
  if (!process.features.inspector || process.execArgv.some((flag) => /^--inspect/.test(flag)))
    return;
  (await import("node:inspector")).close();
}
