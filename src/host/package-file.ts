/** Reads a file that ships in the package. This module, and the bundles, lie two levels down. */
import { fs, pathText } from "./fs.js";

const LIMITS = "/proc/self/limits";

export function packagePath(path: string): string {
  return pathText(new URL(`../../${path}`, import.meta.url));
}

export function readPackageFile(path: string): string {
  return fs.readFileSync(packagePath(path), "utf8");
}

/**
 * The script of the thread that helps a command with a large copy, if the process can have one. V8
 * aborts when it lacks the address space for a thread, and only Linux tells us of that limit.
 */
export function helperScript(): string | undefined {
  const limits = fs.existsSync(LIMITS) ? fs.readFileSync(LIMITS, "utf8") : "";
  const isSafe = process.platform === "linux" && /^Max address space +unlimited/m.test(limits);
  return isSafe ? packagePath("dist/node/copy/helper/main.cjs") : undefined;
}
