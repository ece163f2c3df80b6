/** Lets a command clean up after Ctrl-C, and then end by that signal, as its shell expects. */
const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

export async function interruptibly(
  work: (signal: AbortSignal) => Promise<unknown>,
): Promise<void> {
  const controller = new AbortController();
  let received: NodeJS.Signals | undefined;
  const stop = (signal: NodeJS.Signals): void => {
    received = signal;
    controller.abort();
  };
  for (const signal of SIGNALS) process.on(signal, stop);
  try {
    await work(controller.signal);
  } catch (error) {
    if (!received) throw error;
  } finally {
    for (const signal of SIGNALS) process.off(signal, stop);
  }
  if (received) process.kill(process.pid, received);
}
