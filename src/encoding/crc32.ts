/** zlib's CRC32 in plain code. Whatever sums whole blocks takes the environment's instead. */

/** `start` is the sum of the bytes that came before. */
export type Crc32 = (data: Buffer, start?: number) => number;

/** Moves a sum on by one bit of zero. */
export function shiftCrc(sum: number): number {
  return (sum >>> 1) ^ (sum & 1 ? 0xedb88320 : 0);
}

const TABLE = new Int32Array(256).map((_, byte) => {
  let sum = byte;
  for (let bit = 0; bit < 8; bit++) sum = shiftCrc(sum);
  return sum;
});

export const crc32: Crc32 = (data, start = 0) => {
  let sum = ~start;
  for (let at = 0; at < data.length; at++) sum = TABLE[(sum ^ data[at]!) & 0xff]! ^ (sum >>> 8);
  return ~sum >>> 0;
};
