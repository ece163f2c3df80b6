/** The reference for what a mount should do: the kernel's ext4, on a loop device. */
import { join } from "node:path";
import { run, unmountAfter } from "../support/mounts.js";
import { scratch } from "../support/test.js";

export function ext4(t) {
  const [image, directory] = [join(scratch(t), "ext4.img"), scratch(t)];
  run("mkfs.ext4", ["-q", image, "16M"]);
  run("mount", ["-o", "loop", image, directory]);
  unmountAfter(t, directory);
  return directory;
}
