import { join } from "node:path";
import { mkfs, openImage } from "../../dist/index.js";
import { MIB, noise, scratch } from "./test.js";

export const SCRIPT = "<script>alert(1)</script>";
export const IMAGE_TAG = "<img src=x onerror=alert(2)> $& <!-- script -->";

/** A name cannot hold a slash, so the script is a path of two names, and the label too. */
export async function hugeImage(t) {
  const image = join(scratch(t), "disk.img");
  await mkfs(image, { size: "100G", label: SCRIPT });
  const volume = await openImage(image);
  await volume.mkdir("<script>alert(1)<");
  await volume.writeFile(SCRIPT, noise(9 * MIB));
  await volume.writeFile(IMAGE_TAG, "small");
  await volume.mkdir("many");
  for (let index = 0; index < 450; index++) await volume.writeFile(`many/${index}`, "");
  await volume.close();
  return image;
}
