/** Only Linux mounts a volume. */
import { FsError } from "../device/errors.js";

export const canMount = process.platform === "linux";

export function refuseUnlessCanMount(): void {
  if (canMount) return;
  const remedy = "`pintosfs ls`, `cat`, `cp`, `info` and the library work on the image without one";
  throw new FsError("ENOSYS", `a mount needs Linux; ${remedy}`);
}
