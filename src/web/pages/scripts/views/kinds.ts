/** The kinds of block, and the colour and the letter that each has in every view. */
import type { MapData } from "../../data.js";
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
  held: "#9fd8f5",
  "saved copy": "#f0e442",
  "snapshot table": "#8c2d04",
  "snapshot list": "#00565e",
  free: "#8894a63a",
};
const LETTERS: Record<string, string> = {
  summary: "U",
  directory: "/",
  "saved copy": "=",
  "snapshot table": "T",
  "snapshot list": "#",
  free: "",
};
const DARK_KINDS = [
  "superblock",
  "summary",
  "data",
  "attributes",
  "snapshot table",
  "snapshot list",
];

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

export function drawLegend(list: Element, { counts, shared }: MapData, withCounts: boolean) {
  list.replaceChildren(
    ...Object.entries(counts).map(([kind, blocks]) =>
      element("li", {}, swatch(kind), withCounts ? `${kind} ${count(blocks)}` : kind),
    ),
    shared.length > 0 ? element("li", {}, "corner: shared with a snapshot") : "",
  );
}
