/** What the commands print. Text from users and images never reaches a terminal unescaped. */

import { errnoOf, FsError, reasonOf } from "../device/errors.js";
import { describeFailure, printable } from "../encoding/printable.js";
import { formatSize } from "../encoding/sizes.js";

const PROGRESS_INTERVAL_MS = 100;
const CLEAR_LINE = "\r\x1b[K";

/** Resolves when the reader has taken it. A reader that has gone ends the process, quietly. */
export function write(output: string | Buffer): Promise<void> {
  if (process.stdout.listenerCount("error") === 0) process.stdout.on("error", () => {});
  return new Promise((done, fail) =>
    process.stdout.write(output, (error) => {
      if (errnoOf(error) === "EPIPE") process.exit();
      if (error)
        fail(new FsError(errnoOf(error) ?? "EIO", `cannot write the output: ${reasonOf(error)}`));
      else done();
    }),
  );
}

export function printLines(lines: string[]): Promise<void> {
  return write(lines.map((line) => `${printable(line)}\n`).join(""));
}

export function printJson(value: unknown): Promise<void> {
  return write(`${JSON.stringify(value, null, 2)}\n`);
}

/** Rows of a name and a value, with the values lined up. */
export function fieldLines(fields: [string, unknown][]): string[] {
  const width = Math.max(...fields.map(([name]) => name.length)) + 2;
  return fields.map(([name, value]) => `${name.padEnd(width)}${value}`.trimEnd());
}

/** Makes a row of cells a line, right-aligned in columns that are wide enough for all the rows. */
export function alignerFor<T>(rows: T[], cellsOf: (row: T) => unknown[]): (row: T) => string {
  const widths: number[] = [];
  for (const row of rows) {
    for (const [column, cell] of cellsOf(row).entries())
      widths[column] = Math.max(widths[column] ?? 0, String(cell).length);
  }
  return (row) =>
    cellsOf(row)
      .map((cell, column) => String(cell).padStart(widths[column]!))
      .join(" ");
}

export function tableLines(rows: unknown[][]): string[] {
  return rows.map(alignerFor(rows, (cells) => cells));
}

export function warn(message: string): void {
  process.stderr.write(
    `${process.stderr.isTTY ? CLEAR_LINE : ""}pintosfs: ${printable(message)}\n`,
  );
}

export function complain(error: unknown, status = 1): void {
  process.stderr.write(
    `${process.stderr.isTTY ? CLEAR_LINE : ""}pintosfs: ${describeFailure(error)}\n`,
  );
  process.exitCode = status;
}

export function copyProgress(show: (line: () => string) => void) {
  return (files: number, bytes: number) =>
    show(() => `copied ${files} files, ${formatSize(bytes)}`);
}

/** Runs work with a line on the terminal that it keeps up to date. Elsewhere it shows nothing. */
export async function withProgress<T>(
  work: (show: (line: () => string) => void) => Promise<T>,
): Promise<T> {
  if (!process.stderr.isTTY) return work(() => {});
  let shownAt = Number.NEGATIVE_INFINITY;
  try {
    return await work((line) => {
      if (performance.now() - shownAt < PROGRESS_INTERVAL_MS) return;
      shownAt = performance.now();
      process.stderr.write(CLEAR_LINE + line());
    });
  } finally {
    process.stderr.write(CLEAR_LINE);
  }
}
