/** Reads a file that ships in the package. This module, and the bundles, lie two levels down. */
import { fs, pathText } from "./fs.js";

export function packagePath(path: string): string {
  return pathText(new URL(`../../${path}`, import.meta.url));
}

export function readPackageFile(path: string): string {
  return fs.readFileSync(packagePath(path), "utf8");
}
