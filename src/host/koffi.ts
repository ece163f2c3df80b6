/**
 * koffi, which calls the system's C functions. It loads on first use, so that volumes in memory
 * need no native code and an install without koffi's binary can say what is missing.
 */
import type * as Koffi from "koffi";
import { FsError } from "../device/errors.js";
import { loadPackage } from "./packages.js";

/** Computes a value when it is first asked for. */
export function lazy<T>(compute: () => T): () => T {
  let value: T | undefined;
  return () => {
    value ??= compute();
    return value;
  };
}

function whyNoKoffi(message: string): string {
  if (/^Cannot find module 'koffi'/.test(message))
    return "is not installed where this program runs; a bundle needs it in a node_modules nearby";
  if (/^Cannot find the native/.test(message))
    return "has no binary for this machine; reinstall pintosfs without --omit=optional";
  return `did not load: ${message}`;
}

export const koffi = lazy((): typeof Koffi => {
  try {
    return loadPackage("koffi");
  } catch (error) {
    const why = whyNoKoffi((error as Error).message);
    throw new FsError("ENOSYS", `the koffi package, which locks and mounts images, ${why}`);
  }
});
