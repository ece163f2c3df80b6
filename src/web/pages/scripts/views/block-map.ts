/** The map of a volume's blocks: a grid of cells, each striped by the kinds of block in it. */
import type { MapData, MapRun } from "../../data.js";
import { count, span } from "../dom.js";
import { colourOf, inkOf, kindOf, letterOf } from "./kinds.js";

interface Cell {
  start: number;
  length: number;
  isFolded: boolean;
  /** Whether a snapshot reads any of its files' blocks too. */
  isShared?: boolean;
  kinds: Record<string, number>;
}

export interface BlockMap {
  /** They cover the volume, in order. */
  runs: MapRun[];
  cells: Cell[];
  /** The number of blocks in a cell that is not folded. */
  scale: number;
}

export interface MapView {
  /** In pixels. */
  largestCell: number;
  smallestCell?: number;
  /** The height to aim at. */
  height?: number;
  /** If there are any, the other blocks fade. */
  chosen: [start: number, length: number][];
  /** The block to outline. */
  cursor?: number;
  onPick(block: number): void;
  /** The path of the file that has a block. */
  ownerOf?(block: number): string | undefined;
}

const MOST_CELLS = 1500;
const SMALLEST_LETTERED = 12;
/** A long run of these is drawn as a few cells, so that the files get the space. */
const FOLDED: Record<string, number> = { free: 6, log: 6, checksums: 3 };

/** The last of some things in order whose `startOf` is at most `value`. */
export function indexAt<T>(things: T[], value: number, startOf: (thing: T) => number): number {
  let low = 0;
  for (let high = things.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (startOf(things[middle]!) <= value) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

function cellsOf(runs: MapRun[], scale: number): Cell[] {
  const cells: Cell[] = [];
  for (const [start, length, role] of runs) {
    const most = FOLDED[role] ?? Number.POSITIVE_INFINITY;
    const isFolded = length > most * scale;
    const step = isFolded ? Math.ceil(length / most) : scale;
    for (let block = start; block < start + length; ) {
      let cell = cells.at(-1);
      if (isFolded || !cell || cell.isFolded || cell.length >= step) {
        cell = { start: block, length: 0, isFolded, kinds: {} };
        cells.push(cell);
      }
      const share = Math.min(step - cell.length, start + length - block);
      cell.kinds[kindOf(role)] = (cell.kinds[kindOf(role)] ?? 0) + share;
      cell.length += share;
      block += share;
    }
  }
  return cells;
}

const cellOf = (cells: Cell[], block: number) => indexAt(cells, block, ({ start }) => start);

/** The indexes of the cells that some runs touch. */
function cellsIn(cells: Cell[], runs: [start: number, length: number][]): Set<number> {
  const found = new Set<number>();
  for (const [start, length] of runs) {
    const last = cellOf(cells, start + length - 1);
    for (let cell = cellOf(cells, start); cell <= last; cell++) found.add(cell);
  }
  return found;
}

/** Divides the blocks into cells. The groups that have never been used become one run. */
export function layOutBlocks({ runs: used, shared, volume }: MapData, most = MOST_CELLS): BlockMap {
  const end = used.at(-1)![0] + used.at(-1)![1];
  const runs = [...used];
  if (end < volume.blocks) runs.push([end, volume.blocks - end, "free", 0]);
  const busy = runs.reduce((sum, [, length, role]) => sum + (FOLDED[role] ? 0 : length), 0);
  let scale = 1;
  while (busy / scale > most) scale *= 2;
  for (; ; scale *= 2) {
    const cells = cellsOf(runs, scale);
    if (cells.length > 2 * most) continue;
    for (const cell of cellsIn(cells, shared)) cells[cell]!.isShared = true;
    return { runs, cells, scale };
  }
}

function describe(cell: Cell | undefined, view: MapView): string {
  if (!cell) return "";
  const parts = Object.entries(cell.kinds).map(([kind, blocks]) => `${count(blocks)} ${kind}`);
  if (cell.isShared) parts.push("shared with a snapshot");
  const owner = view.ownerOf?.(cell.start);
  return `Block ${span(cell.start, cell.length)}: ${parts.join(", ")}${owner ? ` (${owner})` : ""}`;
}

function drawCell(pen: CanvasRenderingContext2D, cell: Cell, x: number, y: number, size: number) {
  let top = y;
  for (const [kind, blocks] of Object.entries(cell.kinds)) {
    pen.fillStyle = colourOf(kind);
    pen.fillRect(x, top, size, (size * blocks) / cell.length);
    top += (size * blocks) / cell.length;
  }
  if (cell.isFolded) {
    Object.assign(pen, { strokeStyle: "#fff", lineWidth: 1.5 });
    pen.stroke(new Path2D(`M${x} ${y + size}L${x + size} ${y}`));
  }
  if (cell.isShared) {
    const corner = new Path2D(`M${x + 0.55 * size} ${y}H${x + size}V${y + 0.45 * size}Z`);
    Object.assign(pen, { fillStyle: "#000", strokeStyle: "#fff", lineWidth: 1 });
    pen.stroke(corner);
    pen.fill(corner);
  }
  if (size < SMALLEST_LETTERED) return;
  const first = Object.keys(cell.kinds)[0]!;
  const font = `bold ${0.75 * size}px system-ui`;
  Object.assign(pen, { fillStyle: inkOf(first), font, textAlign: "center" });
  pen.fillText(letterOf(first), x + size / 2, y + 0.78 * size);
}

/** Fills the width of the canvas's parent, so call it again when the window is resized. */
export function drawBlockMap(canvas: HTMLCanvasElement, { cells }: BlockMap, view: MapView): void {
  const cursor = cellOf(cells, view.cursor ?? -1);
  const width = canvas.parentElement!.clientWidth;
  const fitting = Math.floor(Math.sqrt((width * (view.height ?? 190)) / cells.length));
  const side = Math.max(view.smallestCell ?? 8, Math.min(view.largestCell, fitting));
  const size = side - (side > 10 ? 2 : 1);
  const columns = Math.floor(width / side);
  const height = Math.ceil(cells.length / columns) * side;
  Object.assign(canvas, { width: 2 * width, height: 2 * height });
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  const pen = canvas.getContext("2d")!;
  pen.scale(2, 2);
  const lit = cellsIn(cells, view.chosen);
  for (const [index, cell] of cells.entries()) {
    const [x, y] = [(index % columns) * side, Math.floor(index / columns) * side];
    pen.globalAlpha = lit.size === 0 || lit.has(index) || index === cursor ? 1 : 0.3;
    drawCell(pen, cell, x, y, size);
    if (index !== cursor) continue;
    Object.assign(pen, { strokeStyle: getComputedStyle(canvas).color, lineWidth: 2.5 });
    pen.strokeRect(x + 1, y + 1, size - 2, size - 2);
  }
  Object.assign(canvas.dataset, { chosenCells: lit.size, cells: cells.length, side, columns });

  const pick = (cell: Cell | undefined) => cell && view.onPick(cell.start);
  const cellUnder = ({ offsetX, offsetY }: MouseEvent) => {
    const column = Math.floor(offsetX / side);
    return column < columns ? cells[Math.floor(offsetY / side) * columns + column] : undefined;
  };
  canvas.onclick = (event) => pick(cellUnder(event));
  canvas.onmousemove = (event) => {
    canvas.title = describe(cellUnder(event), view);
  };
  canvas.onkeydown = (event) => {
    const moves = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns, Enter: 0 };
    if (!(event.key in moves)) return;
    event.preventDefault();
    event.stopPropagation();
    pick(cells[Math.max(0, cursor + moves[event.key as keyof typeof moves])]);
  };
}
