/** What is asked of V8. The flag is set late, since it voids Node's cache of its own modules. */

/** Left alone, the heap for new objects grows to 48 MiB, and on Node 24 to several times that. */
export async function keepHeapSmall(): Promise<void> {
  (await import("node:v8")).setFlagsFromString("--semi-space-growth-factor=1");
}

/** On Node 20, a mount has memory to spare for that heap. */
export async function keepMountSmall(): Promise<void> {
  if (!process.versions.v8.startsWith("11.")) await keepHeapSmall();
}
