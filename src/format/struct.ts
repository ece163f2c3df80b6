/**
 * Little-endian structures, each declared once as a table of fields. Fields follow one another
 * with no implied padding.
 */
import type { Time } from "../os/metadata.js";

export interface Field<T> {
  size: number;
  read(bytes: Buffer, at: number): T;
  write(bytes: Buffer, at: number, value: T): void;
}

const HIGH = 2 ** 32;

export const u8: Field<number> = {
  size: 1,
  read: (bytes, at) => bytes[at]!,
  write: (bytes, at, value) => {
    bytes[at] = value;
  },
};

export const u16: Field<number> = {
  size: 2,
  read: (bytes, at) => bytes[at]! | (bytes[at + 1]! << 8),
  write: (bytes, at, value) => {
    bytes[at] = value;
    bytes[at + 1] = value >> 8;
  },
};

export const i32: Field<number> = {
  size: 4,
  read: (bytes, at) =>
    bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24),
  write: (bytes, at, value) => {
    bytes[at] = value;
    bytes[at + 1] = value >> 8;
    bytes[at + 2] = value >> 16;
    bytes[at + 3] = value >> 24;
  },
};

export const u32: Field<number> = { ...i32, read: (bytes, at) => i32.read(bytes, at) >>> 0 };

/** A 32-bit low half under the given high part. Exact up to 2^53, which no valid size reaches. */
function wide(high: Field<number>): Field<number> {
  return {
    size: u32.size + high.size,
    read: (bytes, at) => u32.read(bytes, at) + high.read(bytes, at + u32.size) * HIGH,
    write: (bytes, at, value) => {
      u32.write(bytes, at, value);
      high.write(bytes, at + u32.size, Math.floor(value / HIGH));
    },
  };
}

export const u48 = wide(u16);
export const u64 = wide(u32);
export const i64 = wide(i32);

export const time: Field<Time> = {
  size: i64.size + u32.size,
  read: (bytes, at) => ({ sec: i64.read(bytes, at), nsec: u32.read(bytes, at + i64.size) }),
  write: (bytes, at, value) => {
    i64.write(bytes, at, value.sec);
    u32.write(bytes, at + i64.size, value.nsec);
  },
};

/** A fixed number of bytes, padded with zeros. */
export function bytes(size: number): Field<Buffer> {
  return {
    size,
    read: (from, at) => Buffer.from(from.subarray(at, at + size)),
    write: (to, at, value) => {
      to.fill(0, at, at + size).set(value.subarray(0, size), at);
    },
  };
}

/** A number in a table of fields stands for that many unused bytes, which are left as they are. */
type Fields = Record<string, Field<unknown> | number>;

type Values<F extends Fields> = {
  [Name in keyof F as F[Name] extends number ? never : Name]: F[Name] extends Field<infer T>
    ? T
    : never;
};

/** A structure is itself a field, so structures nest. */
export interface Struct<F extends Fields> extends Field<Values<F>> {
  offsets: Record<keyof F, number>;
  /** A new buffer that holds the value. */
  encode(value: Values<F>): Buffer;
}

export type ValueOf<S> = S extends Field<infer T> ? T : never;

/**
 * The reader and the writer are compiled from the table, one line for each field. A loop over the
 * table would serve every structure from one call site, which V8 cannot optimise.
 */
export function struct<F extends Fields>(fields: F): Struct<F> {
  const offsets: Record<string, number> = {};
  const reads: string[] = [];
  const writes: string[] = [];
  let size = 0;
  for (const [name, field] of Object.entries(fields)) {
    offsets[name] = size;
    if (typeof field !== "number") {
      reads.push(`${name}: fields.${name}.read(bytes, at + ${size}),`);
      writes.push(`fields.${name}.write(bytes, at + ${size}, value.${name});`);
    }
    size += typeof field === "number" ? field : field.size;
  }
  const compile = (source: string) => new Function("fields", `return ${source}`)(fields);
  const write = compile(`(bytes, at, value) => { ${writes.join("\n")} }`);
  return {
    size,
    offsets: offsets as Record<keyof F, number>,
    read: compile(`(bytes, at) => ({ ${reads.join("\n")} })`),
    write,
    encode(value) {
      const encoded = Buffer.allocUnsafe(size).fill(0);
      write(encoded, 0, value);
      return encoded;
    },
  };
}
