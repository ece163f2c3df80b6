/** How a driver tells a command's question to the mount from a read of an extended attribute. */
import { ROOT_INODE } from "../format/layout.js";

export const CONTROL_PREFIX = "system.pintosfs.";

/** The verb and the arguments in a name, if it is one of ours. */
export function questionIn(inode: number, name: Buffer): string[] | undefined {
  if (inode !== ROOT_INODE || name.indexOf(CONTROL_PREFIX) !== 0) return undefined;
  return name.toString("utf8", CONTROL_PREFIX.length).split(".");
}
