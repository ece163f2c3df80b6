/**
 * A path is bytes, and need not be UTF-8. In a string, each byte that is not part of a character is
 * the lone surrogate U+DC00 plus that byte, so the way from bytes to text and back loses nothing.
 */
import { isUtf8 } from "node:buffer";

const ESCAPE = 0xdc00;
const ESCAPED = /([\udc80-\udcff])/u;

export function textOf(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  let text = "";
  for (let at = 0; at < bytes.length; ) {
    const length = [1, 2, 3, 4].find((count) => isUtf8(bytes.subarray(at, at + count)));
    text += length
      ? bytes.toString("utf8", at, at + length)
      : String.fromCharCode(ESCAPE + bytes[at]!);
    at += length ?? 1;
  }
  return text;
}

export function hasRawBytes(text: string): boolean {
  return ESCAPED.test(text);
}

export function bytesOf(text: string): Buffer {
  if (!hasRawBytes(text)) return Buffer.from(text);
  const encode = (part: string, index: number) =>
    index % 2 ? Buffer.of(part.charCodeAt(0) - ESCAPE) : Buffer.from(part);
  return Buffer.concat(text.split(ESCAPED).map(encode));
}
