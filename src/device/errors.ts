/**
 * Expected failures: one class, named by errno. Anything else that is thrown is a bug.
 */
import { describeErrno, ERRNO, type ErrnoName } from "./errno.js";

export { describeErrno, ERRNO, type ErrnoName };

export class FsError extends Error {
  readonly code: ErrnoName;

  constructor(code: ErrnoName, message: string = code) {
    super(message);
    this.code = code;
  }
}

/** The image holds something that no correct writer would have put there. */
export function damaged(what: string): FsError {
  return new FsError("EIO", what);
}

/** The errno name of one of our errors or of one of Node's system errors. */
export function errnoOf(error: unknown): ErrnoName | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === "string" && code in ERRNO ? (code as ErrnoName) : undefined;
}

/** Why something failed, in words fit to follow a colon. */
export function reasonOf(error: unknown): string {
  const code = errnoOf(error);
  if (error instanceof FsError && error.message !== code) return error.message;
  if (code) return describeErrno(code);
  return (error as Error | undefined)?.message ?? String(error);
}

/** A `catch` handler that turns the given errnos into `undefined`. */
export function ignoring(...codes: ErrnoName[]): (error: unknown) => undefined {
  return (error) => {
    const code = errnoOf(error);
    if (!code || !codes.includes(code)) throw error;
    return undefined;
  };
}
