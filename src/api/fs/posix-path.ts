/** The functions of `path.posix` that the calls need, for a working directory that is the root. */

export const isAbsolute = (path: string): boolean => path.startsWith("/");

/** The names in a path, with `.` and `..` worked out as far as its text allows. */
function namesIn(path: string): string[] {
  const names: string[] = [];
  for (const name of path.split("/")) {
    if (name === "" || name === ".") continue;
    if (name !== "..") names.push(name);
    else if (names.length > 0 && names.at(-1) !== "..") names.pop();
    else if (!isAbsolute(path)) names.push(name);
  }
  return names;
}

export function normalize(path: string): string {
  const text = (isAbsolute(path) ? "/" : "") + namesIn(path).join("/") || ".";
  return path.endsWith("/") && text !== "/" ? `${text}/` : text;
}

export function join(...paths: string[]): string {
  return normalize(paths.filter((path) => path !== "").join("/"));
}

export function resolve(...paths: string[]): string {
  const start = Math.max(0, paths.findLastIndex(isAbsolute));
  return `/${namesIn(`/${paths.slice(start).join("/")}`).join("/")}`;
}

export function relative(from: string, to: string): string {
  const [above, below] = [namesIn(resolve(from)), namesIn(resolve(to))];
  let shared = 0;
  while (shared < above.length && above[shared] === below[shared]) shared++;
  return [...above.slice(shared).fill(".."), ...below.slice(shared)].join("/");
}

export function basename(path: string): string {
  return path.split("/").findLast((name) => name !== "") ?? "";
}

export function dirname(path: string): string {
  const slash = path.lastIndexOf(basename(path)) - 1;
  if (slash > 0 && basename(path)) return path.slice(0, slash);
  return isAbsolute(path) ? "/" : ".";
}
