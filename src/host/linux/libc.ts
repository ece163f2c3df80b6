/** Linux's C library. */
import { constants } from "node:os";
import type * as Koffi from "koffi";
import { type ErrnoName, FsError } from "../../device/errors.js";
import { koffi, lazy } from "../koffi.js";
import { bytesOf } from "../path-text.js";

export { koffi, lazy };

type CType = string | Koffi.TypeObject | ReturnType<typeof Koffi.inout>;
type CFunction = ReturnType<ReturnType<typeof Koffi.load>["func"]>;

const libc = lazy(() => koffi().load(null));

/** What stands for a function that this C library lacks. It fails as a missing system call does. */
function missingFunction(): CFunction {
  const fail = () => {
    koffi().errno(constants.errno.ENOSYS);
    return -1;
  };
  const async = (...args: unknown[]) => (args.at(-1) as (...to: unknown[]) => void)(null, fail());
  return Object.assign(fail, { async }) as unknown as CFunction;
}

/** A C function that returns -1 on failure. `types` gives its result, then its parameters. */
export function cFunction(name: string, types: () => CType[]) {
  return lazy(() => {
    const [result, ...parameters] = types();
    try {
      return libc().func(name, result as string, parameters);
    } catch (error) {
      if (!/Cannot find function/.test(`${error}`)) throw error;
      return missingFunction();
    }
  });
}

const errnoNames = lazy(() => Object.keys(constants.errno) as ErrnoName[]);

/** The name of the errno that the last C call left. */
export function lastErrno(): ErrnoName {
  const number = koffi().errno();
  return errnoNames().find((name) => constants.errno[name] === number) ?? "EIO";
}

/** Passes a C function's result on, or throws its errno. */
export function checked(result: number | bigint): number {
  if (result < 0) throw new FsError(lastErrno());
  return Number(result);
}

/** Paths and names are bytes, which koffi's strings would mangle. */
export function cString(text: string | Buffer): Buffer {
  const bytes = typeof text === "string" ? bytesOf(text) : text;
  const terminated = Buffer.allocUnsafe(bytes.length + 1);
  terminated.set(bytes);
  terminated[bytes.length] = 0;
  return terminated;
}
