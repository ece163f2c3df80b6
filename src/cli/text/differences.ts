/** What `diff` found, as `git diff --name-status` writes it, and as data. */
import type { Difference } from "../../core/snapshots/diff.js";
import { printable } from "../../encoding/printable.js";
import { TYPE } from "../../format/inode.js";
import { bytesOf, textOf } from "../../host/path-text.js";
import { typeName } from "../../tools/inspect/describe.js";

const LETTERS = { added: "A", removed: "D", changed: "M", retyped: "T", renamed: "R100" };
const ESCAPES = new Map([...'\x07\b\t\n\v\f\r"\\'].map((raw, at) => [raw, 'abtnvfr"\\'[at]]));

function escaped(character: string): string {
  if (ESCAPES.has(character)) return `\\${ESCAPES.get(character)}`;
  if (printable(character) === character) return character;
  return [...bytesOf(character)].map((byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("");
}

/** It is relative to the root, and a directory's ends in a slash. */
function quoted(path: Buffer, isDirectory: boolean): string {
  const text = (textOf(path).slice(1) || ".") + (isDirectory ? "/" : "");
  const safe = [...text].map(escaped).join("");
  return safe === text ? text : `"${safe}"`;
}

export function differenceLine({ kind, from, path, type }: Difference): string {
  const paths = (from ? [from, path] : [path]).map((one) => quoted(one, type === TYPE.directory));
  return `${[LETTERS[kind], ...paths].join("\t")}\n`;
}

export function differenceData({ kind, from, path, type }: Difference) {
  return { kind, path: textOf(path), from: from && textOf(from), type: typeName({ mode: type }) };
}
