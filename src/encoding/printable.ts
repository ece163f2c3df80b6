/** Text and failures, made safe to show on a terminal. */
import { errnoOf, FsError, reasonOf } from "../device/errors.js";

/** Escapes control characters, the ones that reorder text, and bytes that are not UTF-8. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069\udc80-\udcff]/gu, (character) => {
    const code = character.charCodeAt(0).toString(16).replace(/^dc/, "");
    return (
      { "\n": "\\n", "\t": "\\t", "\r": "\\r" }[character] ??
      (code.length > 2 ? `\\u${code}` : `\\x${code.padStart(2, "0")}`)
    );
  });
}

/** One line for an expected failure. Only a bug has a stack. */
export function describeFailure(error: unknown): string {
  if (error instanceof FsError) return printable(reasonOf(error));
  const { path } = error as { path?: string };
  if (errnoOf(error)) return printable(path ? `${path}: ${reasonOf(error)}` : reasonOf(error));
  return `internal error, please report it: ${(error as Error).stack ?? error}`;
}
