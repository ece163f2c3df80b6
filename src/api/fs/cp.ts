/** `fs.cp`, within one volume. */

import * as argument from "./arguments.js";
import { type Coroutine, entriesOf, type Family, resultOf, statOrNothing } from "./coroutines.js";
import type { Platform, Stats } from "./platform.js";
import * as posix from "./posix-path.js";

function settingsOf(given: unknown) {
  const options = argument.toObject(given);
  const is = (name: string, otherwise?: boolean) => argument.toSwitch(options, name, otherwise);
  const settings = {
    dereference: is("dereference"),
    errorOnExist: is("errorOnExist"),
    force: is("force", true),
    preserveTimestamps: is("preserveTimestamps"),
    recursive: is("recursive"),
    verbatimSymlinks: is("verbatimSymlinks"),
    mode: argument.toThreeBits(options.mode),
    filter:
      options.filter === undefined
        ? undefined
        : argument.toFunction(options.filter, "options.filter"),
  };
  if (!settings.dereference || !settings.verbatimSymlinks) return settings;
  const message =
    'Option "dereference" cannot be used in combination with option "verbatimSymlinks"';
  throw argument.codedError("ERR_INCOMPATIBLE_OPTION_PAIR", message, TypeError);
}

const ERRNOS: Record<string, argument.Refusal> = {
  CP_DIR_TO_NON_DIR: "EISDIR",
  CP_NON_DIR_TO_DIR: "ENOTDIR",
  CP_EEXIST: "EEXIST",
  EISDIR: "EISDIR",
};

function refusal(code: string, message: string, path: string): Error {
  const info = { code: ERRNOS[code] ?? "EINVAL", message, syscall: "cp", path };
  return argument.systemError(`ERR_FS_${code}`, info);
}

const isWithin = (outer: string, inner: string) =>
  posix.resolve(inner, "x").startsWith(posix.resolve(outer, "x").slice(0, -1));

class Copy {
  constructor(
    private readonly fs: Family,
    private readonly settings: ReturnType<typeof settingsOf>,
  ) {}

  *copy(from: string, to: string, isTop = false): Coroutine<void> {
    const { fs, settings } = this;
    if (settings.filter && !(yield settings.filter(from, to))) return;
    const call = settings.dereference ? "stat" : "lstat";
    const source = yield* resultOf<Stats>(fs[call]!(from));
    const target = yield* statOrNothing(fs, call, to, /^ENOENT$/);
    if (target?.ino === source.ino)
      throw refusal("CP_EINVAL", "src and dest cannot be the same", to);
    if (target && source.isDirectory() !== target.isDirectory()) {
      const code = source.isDirectory() ? "CP_DIR_TO_NON_DIR" : "CP_NON_DIR_TO_DIR";
      throw refusal(code, `cannot overwrite ${to} with ${from}: only one is a directory`, to);
    }
    if (source.isDirectory() && (yield* this.liesWithin(source, to))) {
      throw refusal("CP_EINVAL", `cannot copy ${from} to a subdirectory of self ${to}`, to);
    }
    if (isTop && !(yield* statOrNothing(fs, "stat", posix.dirname(to)))) {
      yield fs.mkdir!(posix.dirname(to), { recursive: true });
    }
    if (source.isDirectory()) yield* this.copyDirectory(from, to, source, target);
    else if (source.isSymbolicLink()) yield* this.copyLink(from, to, target);
    else if (source.isSocket()) throw refusal("CP_SOCKET", `cannot copy a socket file: ${to}`, to);
    else if (source.isFIFO()) throw refusal("CP_FIFO_PIPE", `cannot copy a FIFO pipe: ${to}`, to);
    else yield* this.copyFile(from, to, source, target);
  }

  private *liesWithin(directory: Stats, path: string): Coroutine<boolean> {
    for (let above = posix.resolve(path); above !== "/"; ) {
      above = posix.dirname(above);
      if ((yield* statOrNothing(this.fs, "stat", above))?.ino === directory.ino) return true;
    }
    return false;
  }

  private *copyDirectory(from: string, to: string, source: Stats, target?: Stats): Coroutine<void> {
    const { fs } = this;
    if (!this.settings.recursive)
      throw refusal("EISDIR", `${from} is a directory (not copied)`, from);
    if (!target) yield fs.mkdir!(to);
    for (const { name } of yield* entriesOf(fs, from))
      yield* this.copy(posix.join(from, name), posix.join(to, name));
    if (!target) yield fs.chmod!(to, source.mode);
  }

  private *copyFile(from: string, to: string, source: Stats, target?: Stats): Coroutine<void> {
    const { fs, settings } = this;
    if (target && !settings.force) {
      if (settings.errorOnExist) throw refusal("CP_EEXIST", `${to} already exists`, to);
      return;
    }
    if (target) yield fs.unlink!(to);
    yield fs.copyFile!(from, to, settings.mode);
    if (settings.preserveTimestamps) yield fs.utimes!(to, source.atime, source.mtime);
  }

  private *copyLink(from: string, to: string, target?: Stats): Coroutine<void> {
    const { fs } = this;
    const text = yield* resultOf<string>(fs.readlink!(from));
    const isKept = this.settings.verbatimSymlinks || posix.isAbsolute(text);
    const leadsTo = isKept ? text : posix.resolve(posix.dirname(from), text);
    if (target?.isSymbolicLink()) {
      const old = posix.resolve(posix.dirname(to), yield* resultOf<string>(fs.readlink!(to)));
      if (isWithin(leadsTo, old))
        throw refusal("CP_EINVAL", `cannot copy ${leadsTo} to a subdirectory of self ${old}`, to);
      if ((yield* resultOf<Stats>(fs.stat!(from))).isDirectory() && isWithin(old, leadsTo)) {
        throw refusal("CP_SYMLINK_TO_SUBDIRECTORY", `cannot overwrite ${old} with ${leadsTo}`, to);
      }
      yield fs.unlink!(to);
    }
    yield fs.symlink!(leadsTo, to);
  }
}

export function cp(
  platform: Platform,
  fs: Family,
  from: unknown,
  to: unknown,
  options?: unknown,
): Coroutine<void> {
  const copy = new Copy(fs, settingsOf(options));
  return copy.copy(
    argument.toPath(platform, from, "src").toString(),
    argument.toPath(platform, to, "dest").toString(),
    true,
  );
}
