/** An inode's extended attributes, as one string of bytes. */
import { damaged } from "../device/errors.js";
import { struct, u8, u32 } from "../encoding/struct.js";

export interface Xattr {
  name: Buffer;
  value: Buffer;
}

const Head = struct({ nameLength: u8, valueLength: u32 });

export function encodeXattrs(list: Xattr[]): Buffer {
  return Buffer.concat(
    list.flatMap(({ name, value }) => [
      Head.encode({ nameLength: name.length, valueLength: value.length }),
      name,
      value,
    ]),
  );
}

export function decodeXattrs(bytes: Buffer): Xattr[] {
  const list: Xattr[] = [];
  for (let at = 0; at < bytes.length; ) {
    const { nameLength, valueLength } = Head.read(bytes, at);
    const valueAt = at + Head.size + nameLength;
    const name = bytes.subarray(at + Head.size, valueAt);
    at = valueAt + valueLength;
    if (!(at <= bytes.length) || nameLength === 0 || name.includes(0)) {
      throw damaged("a list of extended attributes is malformed");
    }
    list.push({ name, value: bytes.subarray(valueAt, at) });
  }
  return list;
}
