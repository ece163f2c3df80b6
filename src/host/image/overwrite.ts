/** Keeps a command's other output, such as a log or an archive, from landing on an image. */
import { FsError } from "../../device/errors.js";
import { refuseIfInUse } from "./gate.js";
import { isSameStore } from "./store.js";

/** For a file that a command is about to write beside an image. */
export async function refuseToOverwrite(image: string, file: string, flag: string): Promise<void> {
  if (isSameStore(image, file)) {
    throw new FsError("EINVAL", `${file} is the image itself; name another file for ${flag}`);
  }
  await refuseIfInUse(file);
}
