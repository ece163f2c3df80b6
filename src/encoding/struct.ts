/**
 * Little-endian structures, each declared once as a table of fields. Fields follow one another
 * with no implied padding.
 */
import type { Time } from "./time.js";

export interface Field<T> {
  size: number;
  read(bytes: Buffer, at: number): T;
  write(bytes: Buffer, at: number, value: T): void;
  /** The source of an expression that reads it from `bytes`, at `at` plus an offset. */
  reading(offset: number): string;
  /** The source of statements that write the expression `value` there. */
  writing(offset: number, value: string): string;
}

let compiler: FunctionConstructor | undefined;

/**
 * For a host where an attempt to make code from text does no harm. A browser is not one: it reports
 * the attempt as a breach of the page's content security policy.
 */
export function compileStructsWith(functionFromText: FunctionConstructor): void {
  compiler = functionFromText;
}

/** Undefined where the host forbids it. */
function compile<F>(body: string): F | undefined {
  try {
    return compiler?.("bytes", "at", "value", `let word; ${body}`) as F | undefined;
  } catch (error) {
    if ((error as Error).name !== "EvalError") throw error;
    return undefined;
  }
}

/**
 * Where the host allows it, `read` and `write` give way to code with no calls in it, compiled from
 * the text in this file alone. The plain ones serve all structures from one call site, which V8
 * cannot make fast. A field is compiled at its first use, since a command needs few of them.
 */
function field<T>(plain: Field<T>): Field<T> {
  const made: Field<T> = {
    ...plain,
    read(bytes, at) {
      made.read = compile<Field<T>["read"]>(`return ${plain.reading(0)};`) ?? plain.read;
      return made.read(bytes, at);
    },
    write(bytes, at, value) {
      made.write = compile<Field<T>["write"]>(plain.writing(0, "value")) ?? plain.write;
      made.write(bytes, at, value);
    },
  };
  return made;
}

/** An integer of up to four bytes. */
function integer(size: number, sign: "signed" | "unsigned"): Field<number> {
  const each = (offset: number, text: (byte: string, shift: number) => string) =>
    Array.from({ length: size }, (_, index) => text(`bytes[at + ${offset + index}]`, 8 * index));
  return field({
    size,
    read(bytes, at) {
      let bits = 0;
      for (let index = 0; index < size; index++) bits |= bytes[at + index]! << (8 * index);
      return sign === "signed" ? bits : bits >>> 0;
    },
    write(bytes, at, value) {
      for (let index = 0; index < size; index++) bytes[at + index] = value >> (8 * index);
    },
    reading(offset) {
      const bits = each(offset, (byte, shift) => `${byte} << ${shift}`).join(" | ");
      return sign === "signed" ? `(${bits})` : `((${bits}) >>> 0)`;
    },
    writing: (offset, value) =>
      `word = ${value}; ${each(offset, (byte, shift) => `${byte} = word >> ${shift};`).join(" ")}`,
  });
}

export const u8 = integer(1, "unsigned");
export const u16 = integer(2, "unsigned");
export const u32 = integer(4, "unsigned");
export const i32 = integer(4, "signed");

/**
 * A 32-bit low half under the given high part. Exact up to 2^53, which no valid size reaches. A
 * small value meets no floating point, which would make V8 put it on the heap.
 */
function wide(high: Field<number>): Field<number> {
  return field({
    size: u32.size + high.size,
    read: (bytes, at) => u32.read(bytes, at) + high.read(bytes, at + u32.size) * 2 ** 32,
    write(bytes, at, value) {
      u32.write(bytes, at, value);
      high.write(bytes, at + u32.size, Math.floor(value / 2 ** 32));
    },
    reading: (offset) =>
      `(${u32.reading(offset)} + ((word = ${high.reading(offset + u32.size)}) && word * 2 ** 32))`,
    writing: (offset, value) =>
      u32.writing(offset, value) +
      high.writing(offset + u32.size, "word === word >>> 0 ? 0 : Math.floor(word / 2 ** 32)"),
  });
}

export const u48 = wide(u16);
export const u64 = wide(u32);
export const i64 = wide(i32);

/** A fixed number of bytes, padded with zeros. */
export function bytes(size: number): Field<Buffer> {
  const range = (offset: number) => `at + ${offset}, at + ${offset + size}`;
  return field<Buffer>({
    size,
    read: (from, at) => Buffer.from(from.subarray(at, at + size)),
    write: (to, at, value) => to.fill(0, at, at + size).set(value.subarray(0, size), at),
    reading: (offset) => `Buffer.from(bytes.subarray(${range(offset)}))`,
    writing: (offset, value) =>
      `bytes.fill(0, ${range(offset)}).set(${value}.subarray(0, ${size}), at + ${offset});`,
  });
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
  members: [name: string, field: Field<unknown>][];
  /** A new buffer that holds the value. */
  encode(value: Values<F>): Buffer;
}

export type ValueOf<S> = S extends Field<infer T> ? T : never;

export function struct<F extends Fields>(fields: F): Struct<F> {
  const offsets: Record<string, number> = {};
  const used: [name: string, field: Field<unknown>][] = [];
  let size = 0;
  for (const [name, member] of Object.entries(fields)) {
    offsets[name] = size;
    if (typeof member !== "number") used.push([name, member]);
    size += typeof member === "number" ? member : member.size;
  }
  const placed = used.map(([name, member]) => ({ name, member, offset: offsets[name]! }));
  const whole = field<Values<F>>({
    size,
    read(bytes, at) {
      const value: Record<string, unknown> = {};
      for (const { name, member, offset } of placed) value[name] = member.read(bytes, at + offset);
      return value as Values<F>;
    },
    write(bytes, at, value: Record<string, unknown>) {
      for (const { name, member, offset } of placed) member.write(bytes, at + offset, value[name]);
    },
    reading(offset) {
      const reads = used.map(
        ([name, member]) => `${name}: ${member.reading(offset + offsets[name]!)}`,
      );
      return `({ ${reads.join(", ")} })`;
    },
    writing: (offset, value) =>
      used
        .map(([name, member]) => member.writing(offset + offsets[name]!, `${value}.${name}`))
        .join("\n"),
  });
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
