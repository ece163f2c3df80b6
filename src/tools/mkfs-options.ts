/** The options of mkfs that come as text. */
import { FsError } from "../device/errors.js";
import type { Owner } from "../format/environment.js";

export function parseOwner(text: string | undefined): Owner | undefined {
  if (text === undefined) return undefined;
  const [uid, gid] = (/^\s*(\d+)\s*[:.]\s*(\d+)\s*$/.exec(text) ?? []).slice(1).map(Number);
  if (uid !== undefined && gid !== undefined && Math.max(uid, gid) < 2 ** 32 - 1)
    return { uid, gid };
  throw new FsError("EINVAL", `"${text}" is not an owner; write it in numbers, like 1000:1000`);
}

export function parseUuid(text: string): Buffer {
  const digits = text.trim().replace(/^urn:uuid:|^\{|\}$|-/gi, "");
  if (/^[0-9a-f]{32}$/i.test(digits)) return Buffer.from(digits, "hex");
  throw new FsError(
    "EINVAL",
    `"${text}" is not a UUID; write it like 123e4567-e89b-42d3-a456-426614174000`,
  );
}
