/** What both pages have: their data, and the map of blocks. Names are only ever set as text. */
export const data = await unpack(document.getElementById("data").textContent);

export const COLOURS = {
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
  free: "#e4e8ee",
};
const MOST_CELLS = 1500;
/** A long run of these is drawn as a few cells, so that the files get the room. */
const FOLDED = { free: 6, log: 6, checksums: 3 };

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const span = (first, length) =>
  length === 1 ? `${first}` : `${first}–${first + length - 1}`;
export const kindOf = (role) => (/indirect/.test(role) ? "pointers" : role);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function swatch(kind) {
  const made = element("span", { className: "swatch" });
  made.style.background = COLOURS[kind];
  return made;
}

/** The last of some things in order whose `startOf` is at most `value`. */
export function indexAt(things, value, startOf) {
  let low = 0;
  for (let high = things.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (startOf(things[middle]) <= value) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

/** The groups that have never been used are one run at the end. */
function allRuns() {
  const runs = data.runs.map(([start, length, role, owner, index]) => ({
    start,
    length,
    role,
    owner,
    index,
  }));
  const end = runs.at(-1).start + runs.at(-1).length;
  return end < data.volume.blocks
    ? [...runs, { start: end, length: data.volume.blocks - end, role: "free", owner: 0 }]
    : runs;
}

function cellsOf(runs, scale) {
  const cells = [];
  for (const { start, length, role } of runs) {
    const folds = FOLDED[role] && length > FOLDED[role] * scale;
    const step = folds ? Math.ceil(length / FOLDED[role]) : scale;
    for (let block = start; block < start + length; ) {
      if (folds || !cells.at(-1) || cells.at(-1).folds || cells.at(-1).length >= step) {
        cells.push({ start: block, length: 0, folds, kinds: {} });
      }
      const cell = cells.at(-1);
      const share = Math.min(step - cell.length, start + length - block);
      cell.kinds[kindOf(role)] = (cell.kinds[kindOf(role)] ?? 0) + share;
      cell.length += share;
      block += share;
    }
  }
  return cells;
}

export class BlockMap {
  runs = allRuns();
  scale = 1;
  cells;
  cursor = -1;
  /** Blocks as [start, length]. If there are any, the others fade. */
  chosen = [];

  constructor(canvas, onPick, largestCell) {
    this.canvas = canvas;
    this.largestCell = largestCell;
    const busy = this.runs.reduce((sum, { length, role }) => sum + (FOLDED[role] ? 0 : length), 0);
    while (busy / this.scale > MOST_CELLS) this.scale *= 2;
    this.cells = cellsOf(this.runs, this.scale);
    while (this.cells.length > 2 * MOST_CELLS) {
      this.scale *= 2;
      this.cells = cellsOf(this.runs, this.scale);
    }
    const pick = (index) => this.cells[index] && onPick(this.cells[index].start);
    canvas.onclick = (event) => pick(this.cellUnder(event));
    canvas.onmousemove = (event) => {
      canvas.title = this.describe(this.cells[this.cellUnder(event)]);
    };
    canvas.onkeydown = (event) => {
      const moves = {
        ArrowLeft: -1,
        ArrowRight: 1,
        ArrowUp: -this.columns,
        ArrowDown: this.columns,
        Enter: 0,
      };
      if (!(event.key in moves)) return;
      event.preventDefault();
      event.stopPropagation();
      pick(Math.max(0, this.cursor + moves[event.key]));
    };
    addEventListener("resize", () => this.draw());
  }

  runAt(block) {
    return this.runs[indexAt(this.runs, block, (run) => run.start)];
  }

  cellAt(block) {
    return indexAt(this.cells, block, (cell) => cell.start);
  }

  cellUnder({ offsetX, offsetY }) {
    const column = Math.floor(offsetX / this.side);
    return column < this.columns ? Math.floor(offsetY / this.side) * this.columns + column : -1;
  }

  describe(cell) {
    const parts = Object.entries(cell?.kinds ?? {}).map(
      ([kind, blocks]) => `${count(blocks)} ${kind}`,
    );
    return cell ? `Block ${span(cell.start, cell.length)}: ${parts.join(", ")}` : "";
  }

  get scaleText() {
    const unit = this.scale === 1 ? "one block" : `${count(this.scale)} blocks`;
    return (
      `One cell is ${unit}. A cell with a stroke stands for a long run of blocks that are ` +
      `alike.`
    );
  }

  /** A cell is striped by the share of each kind. */
  draw() {
    const { canvas, cells } = this;
    const width = canvas.parentElement.clientWidth;
    this.side = Math.max(
      8,
      Math.min(this.largestCell, Math.floor(Math.sqrt((width * 190) / cells.length))),
    );
    this.columns = Math.floor(width / this.side);
    const height = Math.ceil(cells.length / this.columns) * this.side;
    Object.assign(canvas, { width: 2 * width, height: 2 * height });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    const pen = canvas.getContext("2d");
    pen.scale(2, 2);
    const lit = new Set();
    for (const [start, length] of this.chosen) {
      for (let cell = this.cellAt(start); cell <= this.cellAt(start + length - 1); cell++)
        lit.add(cell);
    }
    for (const [index, cell] of cells.entries()) {
      pen.globalAlpha = lit.size === 0 || lit.has(index) || index === this.cursor ? 1 : 0.3;
      this.drawCell(pen, index, cell);
    }
    Object.assign(canvas.dataset, {
      chosenCells: lit.size,
      cells: cells.length,
      side: this.side,
      columns: this.columns,
    });
  }

  drawCell(pen, index, { kinds, length, folds }) {
    const size = this.side - (this.side > 10 ? 2 : 1);
    const [left, top] = [
      (index % this.columns) * this.side,
      Math.floor(index / this.columns) * this.side,
    ];
    let y = top;
    for (const [kind, blocks] of Object.entries(kinds)) {
      pen.fillStyle = COLOURS[kind];
      pen.fillRect(left, y, size, (size * blocks) / length);
      y += (size * blocks) / length;
    }
    if (folds) {
      Object.assign(pen, { strokeStyle: "#fff", lineWidth: 1.5 });
      pen.stroke(new Path2D(`M${left} ${top + size}L${left + size} ${top}`));
    }
    if (index !== this.cursor) return;
    Object.assign(pen, { strokeStyle: "#b42318", lineWidth: 2.5 });
    pen.strokeRect(left + 1, top + 1, size - 2, size - 2);
  }
}

export function fillLegend(list, withCounts) {
  for (const [kind, blocks] of Object.entries(data.counts)) {
    list.append(element("li", {}, swatch(kind), withCounts ? `${kind} ${count(blocks)}` : kind));
  }
}
