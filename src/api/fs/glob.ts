/** `fs.glob`. The patterns are minimatch's, as Node's own are. */

import * as Minimatch from "minimatch";
import { typeOf } from "../../format/inode.js";
import * as argument from "./arguments.js";
import { type Coroutine, entriesOf, type Family, statOrNothing } from "./coroutines.js";
import type { Dirent, Platform, Stats } from "./platform.js";
import * as posix from "./posix-path.js";
import { direntOf } from "./stats.js";

const SYNTAX = {
  nonegate: true,
  nocomment: true,
  optimizationLevel: 2,
  platform: "linux",
} as const;

function textsIn({ backslashSeparates }: Platform, given: unknown, name: string): string[] {
  return [given].flat().map((pattern) => {
    if (typeof pattern !== "string") throw argument.wrongType(name, "a string", pattern);
    return backslashSeparates ? pattern.replaceAll("\\", "/") : pattern;
  });
}

const compiled = (pattern: string) => new Minimatch.Minimatch(pattern, SYNTAX);

/** A test of absolute paths. The pattern starts at `cwd`, whose own name is no pattern. */
function exclusion(cwd: string, pattern: string): (path: string, suffix: string) => boolean {
  const whole = posix.resolve(cwd, pattern);
  const [absolute, relative] = [compiled(whole), compiled(posix.relative(cwd, whole))];
  return (path, suffix) =>
    absolute.match(path + suffix) || relative.match(posix.relative(cwd, path) + suffix);
}

class Search {
  readonly found = new Map<string, Stats>();
  private readonly cwd: string;
  /** `by` is the part of the pattern that led to the entry: `**`, the last, or another. */
  private readonly excludes: (path: string, entry: Dirent, by: "any" | "last" | "inner") => unknown;

  constructor(
    private readonly platform: Platform,
    private readonly fs: Family,
    { cwd, exclude, withFileTypes }: argument.Options,
  ) {
    this.cwd = posix.resolve(argument.toPath(platform, cwd ?? ".", "options.cwd").toString());
    if (exclude === undefined || exclude === null || Array.isArray(exclude)) {
      const tests = textsIn(platform, exclude ?? [], "options.exclude").map((one) =>
        exclusion(this.cwd, one),
      );
      const matches = (path: string, suffix = "") =>
        tests.some((one) => one(this.full(path), suffix));
      this.excludes = (path, entry, by) =>
        matches(path) || (by !== "last" && entry.isDirectory() && matches(path, "/"));
    } else {
      const test = argument.toFunction(exclude, "options.exclude");
      // Under `**` Node asks about the bare name too, so that one name is left out at any depth.
      this.excludes = (path, entry, by) =>
        withFileTypes
          ? test(entry)
          : (by === "any" && path !== entry.name && test(entry.name)) || test(path);
    }
  }

  full(path: string): string {
    return posix.resolve(this.cwd, path);
  }

  /** `path` has matched all of a pattern but `rest`. */
  *match(path: string, [part, ...rest]: Minimatch.ParseReturnFiltered[]): Coroutine<void> {
    const { fs } = this;
    const by = rest.length > 0 ? "inner" : "last";
    if (part === undefined || part === "") {
      const stats = yield* statOrNothing(fs, part === "" ? "stat" : "lstat", this.full(path));
      if (stats && (part === undefined || stats.isDirectory())) this.found.set(path, stats);
    } else if (typeof part === "string") {
      const next = posix.join(path, part);
      const stats = yield* statOrNothing(fs, "lstat", this.full(next));
      if (stats && !this.excludes(next, this.entryOf(next, stats), by))
        yield* this.match(next, rest);
    } else if ((yield* statOrNothing(fs, "stat", this.full(path)))?.isDirectory()) {
      const isAnyDepth = part === Minimatch.GLOBSTAR;
      if (isAnyDepth) yield* this.match(path, rest);
      for (const entry of yield* entriesOf(fs, this.full(path))) {
        const next = posix.join(path, entry.name);
        const fits = isAnyDepth
          ? !entry.name.startsWith(".")
          : (part as Pick<RegExp, "test">).test(entry.name);
        if (!fits || this.excludes(next, entry, isAnyDepth ? "any" : by)) continue;
        if (isAnyDepth && entry.isDirectory()) yield* this.match(next, [part, ...rest]);
        else if (!isAnyDepth || rest.length === 0) yield* this.match(next, rest);
      }
    }
  }

  entryOf(path: string, stats: Stats): Dirent {
    const full = this.full(path);
    return direntOf(this.platform, posix.basename(full), posix.dirname(full), typeOf(stats));
  }
}

function* search(
  searching: Search,
  patterns: Minimatch.Minimatch[],
  withFileTypes: unknown,
): Coroutine<(string | Dirent)[]> {
  for (const parts of patterns.flatMap((pattern) => pattern.set)) {
    const isAbsolute = parts[0] === "" && parts.length > 1;
    yield* searching.match(isAbsolute ? "/" : ".", isAbsolute ? parts.slice(1) : parts);
  }
  return [...searching.found].map(([path, stats]) =>
    withFileTypes ? searching.entryOf(path, stats) : path,
  );
}

export function glob(
  platform: Platform,
  fs: Family,
  pattern: unknown,
  given?: unknown,
): Coroutine<(string | Dirent)[]> {
  const options = argument.toObject(given);
  const patterns = textsIn(platform, pattern, "patterns").map(compiled);
  return search(new Search(platform, fs, options), patterns, options.withFileTypes);
}
