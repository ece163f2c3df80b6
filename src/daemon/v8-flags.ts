/** What is asked of V8. Each flag is set late, since it voids Node's cache of its own modules. */

/** Node 20 has no quick compiler for code that is only warm, and its heap stays small enough. */
const IS_OLD = process.versions.v8.startsWith("11.");

/** Left alone, the heap for new objects grows to 48 MiB, and on Node 24 to several times that. */
export async function keepHeapSmall(): Promise<void> {
  (await import("node:v8")).setFlagsFromString("--semi-space-growth-factor=1");
}

/** A mount is at its slowest until V8 has compiled it, and most of that time goes to inlining. */
export async function tuneForMount(): Promise<void> {
  const { setFlagsFromString } = await import("node:v8");
  if (IS_OLD) setFlagsFromString("--interrupt-budget=20000");
  else await keepHeapSmall();
  setFlagsFromString("--max-inlined-bytecode-size=60");
  setFlagsFromString("--max-inlined-bytecode-size-cumulative=100");
}
