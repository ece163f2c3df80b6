/** Reads a file that ships in the package. This module, and the bundles, lie two levels down. */
import { fs, pathText } from "./fs.js";

export function readPackageFile(path: string): string {
  return fs.readFileSync(pathText(new URL(`../../${path}`, import.meta.url)), "utf8");
}
