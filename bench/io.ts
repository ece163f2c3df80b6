/** The reads and writes that the workloads are made of. Every read is checked. */
import assert from "node:assert/strict";
import { createCipheriv } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";

export const MIB = 2 ** 20;
export const PAGE = 4096;
export const FILE_BYTES = 2000;
const FILES_PER_DIRECTORY = 100;

export const NOISE = createCipheriv("aes-128-ctr", Buffer.alloc(16), Buffer.alloc(16)).update(
  Buffer.alloc(2 * MIB),
);

/** What belongs at a position of a large file: the same noise, from another start for each MiB. */
function contentsAt(position: number, length: number, version = 0): Buffer {
  const start = ((Math.floor(position / MIB) * 8 + version) % MIB) + (position % MIB);
  return NOISE.subarray(start, start + length);
}

export function withFile<T>(path: string, flags: string, use: (fd: number) => T): T {
  const fd = fs.openSync(path, flags);
  try {
    return use(fd);
  } finally {
    fs.closeSync(fd);
  }
}

export function* steps(size: number, step: number): Generator<number> {
  for (let position = 0; position < size; position += step) yield position;
}

/** Distinct pages in a fixed, scattered order. `size` is a power of two. */
export function scatteredPages(size: number, count: number, seed: number): number[] {
  let state = seed;
  return Array.from({ length: count }, () => {
    state = (state * 25173 + 13849) % (size / PAGE);
    return state * PAGE;
  });
}

export function writeAt(
  path: string,
  flags: string,
  positions: Iterable<number>,
  length: number,
  { version = 0, syncEach = false } = {},
): void {
  withFile(path, flags, (fd) => {
    for (const position of positions) {
      assert.equal(
        fs.writeSync(fd, contentsAt(position, length, version), 0, length, position),
        length,
      );
      if (syncEach) fs.fsyncSync(fd);
    }
    fs.fsyncSync(fd);
  });
}

export function readAt(
  path: string,
  positions: Iterable<number>,
  length: number,
  version = 0,
): void {
  const buffer = Buffer.alloc(length);
  withFile(path, "r", (fd) => {
    for (const position of positions) {
      assert.equal(fs.readSync(fd, buffer, 0, length, position), length);
      assert.ok(buffer.equals(contentsAt(position, length, version)), `wrong bytes in ${path}`);
    }
  });
}

/** Small files, a hundred to a directory. */
export class SmallFiles {
  readonly directories: string[];
  readonly paths: string[];

  constructor(root: string, count: number) {
    this.directories = [...steps(count, FILES_PER_DIRECTORY)].map((first) =>
      join(root, `d${first}`),
    );
    this.paths = [...steps(count, 1)].map((index) =>
      join(this.directories[Math.floor(index / FILES_PER_DIRECTORY)]!, `f${index}`),
    );
  }

  create(): void {
    for (const directory of this.directories) fs.mkdirSync(directory, { recursive: true });
    for (const [index, path] of this.paths.entries()) {
      withFile(path, "w", (fd) => fs.writeSync(fd, NOISE, index, FILE_BYTES));
    }
  }

  read(): void {
    const buffer = Buffer.alloc(PAGE);
    for (const [index, path] of this.paths.entries()) {
      const count = withFile(path, "r", (fd) => fs.readSync(fd, buffer));
      assert.equal(
        buffer.compare(NOISE, index, index + FILE_BYTES, 0, count),
        0,
        `wrong bytes in ${path}`,
      );
    }
  }

  unlink(): void {
    for (const path of this.paths) fs.unlinkSync(path);
  }
}
