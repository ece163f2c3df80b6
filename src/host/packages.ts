/**
 * Loads the packages that hold native code. They are loaded late, and no bundler takes them in, so
 * they are looked for from wherever this code has ended up.
 */
import fs from "node:fs";
import Module, { createRequire } from "node:module";

type Table = Record<string, unknown>;

/** A CommonJS bundle has an empty `import.meta`. */
const HERE = import.meta.url ?? __filename;

/**
 * What `require` reads files with. A program may point all of it at a volume, as fs-monkey does.
 */
const LOADER_PARTS: [Table, RegExp][] = [
  [fs as unknown as Table, /Sync$/],
  [Module as unknown as Table, /^_findPath$/],
  [(Module as unknown as { _extensions?: Table })._extensions ?? {}, /^\./],
];

/** Notes the loader's parts as they are now, and returns what puts them back. */
function saveLoader(): () => void {
  const saved = LOADER_PARTS.flatMap(([table, names]) =>
    Object.keys(table)
      .filter((name) => names.test(name))
      .map((name) => ({ table, name, value: table[name] })),
  );
  return () => {
    for (const { table, name, value } of saved)
      if (table[name] !== value) Reflect.set(table, name, value);
  };
}

const useFirstLoader = saveLoader();

/** pnpm keeps our dependencies beside our package, where a bundle does not see them. */
function requireFor(name: string): NodeJS.Require {
  const near = createRequire(HERE);
  try {
    near.resolve(name);
    return near;
  } catch (missing) {
    try {
      return createRequire(near.resolve("pintosfs/package.json"));
    } catch {
      throw missing;
    }
  }
}

export function loadPackage<T>(name: string): T {
  const useProgramsLoader = saveLoader();
  useFirstLoader();
  try {
    return requireFor(name)(name);
  } finally {
    useProgramsLoader();
  }
}
