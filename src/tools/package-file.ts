/** Reads a file that ships in the package. This module, and the bundles, lie two levels down. */
import { readFileSync } from "node:fs";

export function readPackageFile(path: string): string {
  return readFileSync(new URL(`../../${path}`, import.meta.url), "utf8");
}
