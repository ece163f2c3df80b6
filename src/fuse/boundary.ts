/** Where errors become errno numbers, for both drivers. */
import { constants } from "node:os";
import { FsError } from "../device/errors.js";

/** The part of a pino logger that the drivers use. */
export interface Log {
  isDebug: boolean;
  debug(details: object, message: string): void;
  error(details: object, message: string): void;
}

/** Damage is logged with the block that it names. A bug is logged with its stack, and is EIO. */
export function errnoFor(error: unknown, log: Log, request: object): number {
  if (!(error instanceof FsError)) {
    log.error({ ...request, err: error }, "a request failed unexpectedly");
    return constants.errno.EIO;
  }
  if (error.code === "EIO") log.error(request, error.message);
  return constants.errno[error.code];
}
