/**
 * Little-endian structures, each declared once as a table of fields. Fields follow one another
 * with no implied padding.
 */
import type { Time } from "./time.js";

export interface Field<T> {
  size: number;
  read(bytes: Buffer, at: number): T;
  write(bytes: Buffer, at: number, value: T): void;
}

export const u8: Field<number> = {
  size: 1,
  read: (bytes, at) => bytes[at]! | 0,
  write(bytes, at, value) {
    bytes[at] = value;
  },
};

export const u16: Field<number> = {
  size: 2,
  read: (bytes, at) => bytes[at]! | (bytes[at + 1]! << 8),
  write(bytes, at, value) {
    bytes[at] = value;
    bytes[at + 1] = value >> 8;
  },
};

export const i32: Field<number> = {
  size: 4,
  read: (bytes, at) =>
    bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24),
  write(bytes, at, value) {
    bytes[at] = value;
    bytes[at + 1] = value >> 8;
    bytes[at + 2] = value >> 16;
    bytes[at + 3] = value >> 24;
  },
};

export const u32: Field<number> = {
  ...i32,
  read: (bytes, at) =>
    (bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24)) >>> 0,
};

/**
 * A 32-bit low half under the given high part. Exact up to 2^53, which no valid size reaches. A
 * small value meets no floating point, which would make V8 put it on the heap.
 */
function wide(high: Field<number>): Field<number> {
  return {
    size: u32.size + high.size,
    read(bytes, at) {
      const upper = high.read(bytes, at + u32.size);
      return u32.read(bytes, at) + (upper && upper * 2 ** 32);
    },
    write(bytes, at, value) {
      u32.write(bytes, at, value);
      high.write(bytes, at + u32.size, value === value >>> 0 ? 0 : Math.floor(value / 2 ** 32));
    },
  };
}

export const u48 = wide(u16);
export const u64 = wide(u32);
export const i64 = wide(i32);

/** A fixed number of bytes, padded with zeros. */
export function bytes(size: number): Field<Buffer> {
  return {
    size,
    read: (from, at) => Buffer.from(from.subarray(at, at + size)),
    write: (to, at, value) => to.fill(0, at, at + size).set(value.subarray(0, size), at),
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
  /** The fields that hold something, in order. */
  members: Member[];
  /** A new buffer that holds the value. */
  encode(value: Values<F>): Buffer;
}

export type ValueOf<S> = S extends Field<infer T> ? T : never;

type Member = [name: string, field: Field<unknown>];
type Offsets = Record<string, number>;
type Row = Record<string, unknown>;
type Accessors = Omit<Field<Row>, "size">;

/** Serves all structures from one call site, which V8 cannot make fast. */
function interpreted(members: Member[], offsets: Offsets): Accessors {
  const placed = members.map(([name, field]) => ({ name, field, offset: offsets[name]! }));
  return {
    read(bytes, at) {
      const value: Row = {};
      for (const { name, field, offset } of placed) value[name] = field.read(bytes, at + offset);
      return value;
    },
    write(bytes, at, value) {
      for (const { name, field, offset } of placed) field.write(bytes, at + offset, value[name]);
    },
  };
}

let compiler: FunctionConstructor | undefined;

/**
 * For a host where an attempt to make code from text does no harm. A browser is not one: it reports
 * the attempt as a breach of the page's content security policy.
 */
export function compileStructsWith(functionFromText: FunctionConstructor): void {
  compiler = functionFromText;
}

/** The same, unrolled. It takes a quarter off the time of calls on small files. */
function compiled(members: Member[], offsets: Offsets): Accessors | undefined {
  const each = (text: (name: string, place: string) => string) =>
    members.map(([name]) => text(name, `bytes, at + ${offsets[name]}`)).join(", ");
  const source = `return {
    read: (bytes, at) => ({ ${each((name, place) => `${name}: $${name}.read(${place})`)} }),
    write(bytes, at, value) { ${each((name, place) => `$${name}.write(${place}, value.${name})`)} },
  };`;
  try {
    const make = compiler?.(...members.map(([name]) => `$${name}`), source);
    return make?.(...members.map(([, field]) => field));
  } catch (error) {
    if ((error as Error).name !== "EvalError") throw error;
    return undefined;
  }
}

export function struct<F extends Fields>(fields: F): Struct<F> {
  const offsets: Offsets = {};
  const used: Member[] = [];
  let size = 0;
  for (const [name, member] of Object.entries(fields)) {
    offsets[name] = size;
    if (typeof member !== "number") used.push([name, member]);
    size += typeof member === "number" ? member : member.size;
  }
  // This waits for the first use, since a command needs few of the structures.
  const prepared = (): Field<Values<F>> =>
    Object.assign(whole, compiled(used, offsets) ?? interpreted(used, offsets));
  const whole: Field<Values<F>> = {
    size,
    read: (bytes, at) => prepared().read(bytes, at),
    write: (bytes, at, value) => prepared().write(bytes, at, value),
  };
  const zeros = new Uint8Array(size);
  const encode = (value: Values<F>): Buffer => {
    const encoded = Buffer.allocUnsafe(size);
    encoded.set(zeros);
    whole.write(encoded, 0, value);
    return encoded;
  };
  const more = { offsets: offsets as Record<keyof F, number>, members: used, encode };
  return Object.assign(whole, more);
}

export const time: Field<Time> = struct({ sec: i64, nsec: u32 });

/** A time as statx(2) has it, with four unused bytes after it. */
export const paddedTime: Field<Time> = struct({ sec: i64, nsec: u32, unused: 4 });

/** A copy of a few bytes, such as a name. For so few, a loop beats a call into Node. */
export function copyOf(from: Buffer, start: number, end: number): Buffer {
  const copy = Buffer.allocUnsafe(end - start);
  for (let at = start; at < end; at++) copy[at - start] = from[at]!;
  return copy;
}
