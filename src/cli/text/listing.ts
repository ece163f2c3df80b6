/** Modes, dates and sizes as GNU's tools write them. */

import { timeInMs } from "../../encoding/time.js";
import type { Inode } from "../../format/inode.js";

const HALF_YEAR_MS = 182 * 24 * 60 * 60 * 1000;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
/** By the top four bits of the mode. */
const TYPE_LETTERS = "?pc?d?b?-?l?s???";

export function modeText(mode: number): string {
  const triplets = [6, 3, 0].map((shift, index) => {
    const bits = mode >> shift;
    const execute = mode & (0o4000 >> index) ? ["SST", "sst"][bits & 1]![index] : "-x"[bits & 1];
    return `${bits & 4 ? "r" : "-"}${bits & 2 ? "w" : "-"}${execute}`;
  });
  return TYPE_LETTERS[mode >> 12] + triplets.join("");
}

export function dateText({ mtime }: Pick<Inode, "mtime">): string {
  const date = new Date(timeInMs(mtime));
  if (Number.isNaN(date.getTime())) return String(mtime.sec);
  const age = Date.now() - date.getTime();
  const last =
    age > -60_000 && age < HALF_YEAR_MS
      ? date.toTimeString().slice(0, 5)
      : String(date.getFullYear());
  return `${MONTHS[date.getMonth()]} ${String(date.getDate()).padStart(2)} ${last.padStart(5)}`;
}

/** As `-h` has it: rounded up, with one decimal below ten. */
export function humanSize(bytes: number): string {
  if (bytes < 1024) return `${bytes}`;
  let [amount, power] = [bytes, 0];
  for (; Math.ceil(amount) >= 1024; power++) amount /= 1024;
  const tenths = Math.ceil(amount * 10) / 10;
  return `${tenths < 10 ? tenths.toFixed(1) : Math.ceil(amount)}${" KMGTP"[power]}`;
}

/** As `df` and `du` have it: in KiB, unless `-h` is given. */
export function spaceText(bytes: number, { humanReadable }: { humanReadable?: boolean }): string {
  return humanReadable ? humanSize(bytes) : `${Math.ceil(bytes / 1024)}`;
}
