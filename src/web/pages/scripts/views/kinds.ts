/** The kinds of block, and the colour and the letter that each has in every view. */
import { count, element } from "../dom.js";

const COLOURS: Record<string, string> = {
  superblock: "#1c2430",
  summary: "#56606e",
  "free map": "#d55e00",
  checksums: "#b79f6b",
  log: "#aab3c0",
  inode: "#e69f00",
  directory: "#009e73",
  pointers: "#cc79a7",
  data: "#2f7fc1",
  attributes: "#6a3d9a",
  free: "#8894a63a",
};
const LETTERS: Record<string, string> = { summary: "U", directory: "/", free: "" };
const DARK_KINDS = ["superblock", "summary", "data", "attributes"];

export const kindOf = (role: string) => (/indirect/.test(role) ? "pointers" : role);
/** From a label such as "inode of /notes". */
export const kindIn = (label: string) =>
  kindOf(label.replace(/^log: | of .*$/gs, "").replace("directory block", "directory"));
export const colourOf = (kind: string, otherwise = "") => COLOURS[kind] ?? COLOURS[otherwise] ?? "";

export const letterOf = (kind: string) =>
  LETTERS[kind] ?? (kind in COLOURS ? kind[0]!.toUpperCase() : "");
/** The colour of the letter. */
export const inkOf = (kind: string) => (DARK_KINDS.includes(kind) ? "#fff" : "#000");

export function swatch(kind: string): HTMLElement {
  const made = element("span", { className: "swatch", ariaHidden: "true" });
  Object.assign(made.style, { background: colourOf(kind), color: inkOf(kind) });
  made.dataset.letter = letterOf(kind);
  return made;
}

export function drawLegend(list: Element, counts: Record<string, number>, withCounts: boolean) {
  list.replaceChildren(
    ...Object.entries(counts).map(([kind, blocks]) =>
      element("li", {}, swatch(kind), withCounts ? `${kind} ${count(blocks)}` : kind),
    ),
  );
}
