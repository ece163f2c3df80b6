/** The script of the `inspect --html` page. Whatever comes from the image is set only as text. */
const { name, volume, kinds, map, root } = JSON.parse(document.getElementById("data").textContent);

const COLOURS = {
  free: "#eceff3",
  superblock: "#1c2430",
  "free map": "#d55e00",
  checksums: "#8c6d31",
  log: "#aab3c0",
  inode: "#e69f00",
  directory: "#009e73",
  pointers: "#cc79a7",
  data: "#2f7fc1",
  attributes: "#6a3d9a",
};
const COLUMNS = 128;
const CELL = 16;
const PAGE_ITEMS = 200;
const LEVELS = ["", "indirect", "doubly indirect", "triply indirect"];

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const span = (first, length) => (length === 1 ? `${first}` : `${first}–${first + length - 1}`);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(size || 1) / 10));
  return (
    `${Number((size / 1024 ** power).toFixed(1))} ` +
    `${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`
  );
}

/** A cell is striped by the share of each kind. With `chosen`, all other cells fade. */
function drawMap(chosen) {
  const canvas = byId("map");
  canvas.width = COLUMNS * CELL;
  canvas.height = Math.ceil(map.cells.length / COLUMNS) * CELL;
  const pen = canvas.getContext("2d");
  const side = CELL - 2;
  for (const [cell, counts] of map.cells.entries()) {
    let top = Math.floor(cell / COLUMNS) * CELL;
    pen.globalAlpha = !chosen || chosen.has(cell) ? 1 : 0.25;
    for (const [kind, blocks] of counts.entries()) {
      const height = (side * Math.max(0, blocks)) / map.blocksPerCell;
      pen.fillStyle = COLOURS[kinds[kind]];
      pen.fillRect((cell % COLUMNS) * CELL, top, side, height);
      top += height;
    }
  }
  canvas.dataset.chosenCells = chosen?.size ?? 0;
}

function describeCell({ offsetX, offsetY, target }) {
  const side = target.clientWidth / COLUMNS;
  const cell = Math.floor(offsetY / side) * COLUMNS + Math.floor(offsetX / side);
  const parts = map.cells[cell]?.flatMap((blocks, kind) =>
    blocks > 0 ? `${count(blocks)} ${kinds[kind]}` : [],
  );
  if (parts)
    byId("hover").textContent =
      `Block ${span(cell * map.blocksPerCell, map.blocksPerCell)}: ${parts.join(", ")}`;
}

function cellsOf(nodes, cells = new Set()) {
  for (const { block, count: length = 1, children = [] } of nodes) {
    const last = Math.floor((block + length - 1) / map.blocksPerCell);
    for (let cell = Math.floor(block / map.blocksPerCell); cell <= last; cell++) cells.add(cell);
    cellsOf(children, cells);
  }
  return cells;
}

/** Long lists are built a page at a time, and only when they are opened. */
function fillList(list, items, render, from = 0) {
  list.append(...items.slice(from, from + PAGE_ITEMS).map(render));
  const left = items.length - from - PAGE_ITEMS;
  if (left <= 0) return list;
  const more = element("li", {}, element("button", { type: "button" }, `… ${count(left)} more`));
  more.onclick = () => {
    more.remove();
    fillList(list, items, render, from + PAGE_ITEMS);
  };
  list.append(more);
  return list;
}

function branch(label, items, render, open = false) {
  const details = element("details", { open }, label);
  const fill = () =>
    details.children.length === 1 && details.append(fillList(element("ul"), items, render));
  details.ontoggle = fill;
  if (open) fill();
  return details;
}

function pointerItem({ index, block, count: length, unwritten, level, children }) {
  if (!children) {
    const note = unwritten ? " (set aside, not written)" : "";
    return element(
      "li",
      {},
      `file block ${span(index, length)} → block ${span(block, length)}${note}`,
    );
  }
  const label = element("summary", {}, `${LEVELS[level]} block ${block}`);
  return element("li", {}, branch(label, children, pointerItem, children.length <= 4));
}

function choose(file, path, label) {
  document.querySelector(".chosen")?.classList.remove("chosen");
  label.classList.add("chosen");
  const { inode, type, size, inline, pointers = [], error } = file;
  const where = inline ? " Its contents lie in the inode itself." : "";
  byId("file").replaceChildren(
    element("h2", {}, path),
    error
      ? element("p", { className: "error" }, error)
      : element("p", {}, `Inode ${inode}: ${type}, ${bytes(size)}.${where}`),
    fillList(element("ul"), pointers, pointerItem),
  );
  drawMap(file === root ? undefined : cellsOf([{ block: inode, children: pointers }]));
}

function fileItem(file, path) {
  const label = file.children
    ? element("summary", {}, file.name)
    : element("button", { type: "button" }, file.name);
  label.onclick = () => choose(file, path, label);
  if (file.error) label.classList.add("error");
  if (!file.children) return element("li", {}, label);
  if (file.omitted) label.append(` (${count(file.omitted)} entries are left out of this page)`);
  const render = (child) => fileItem(child, `${file === root ? "" : path}/${child.name}`);
  return element("li", {}, branch(label, file.children, render, file === root));
}

document.title = `${name} · pintosfs`;
byId("title").textContent = name;
byId("summary").textContent =
  `${bytes(volume.size)}, ${volume.profile} profile, ${count(volume.inodes)} inodes, ` +
  `${count(volume.usedBlocks)} blocks of ${volume.blockSize} bytes used, ` +
  `${count(volume.freeBlocks)} free.`;
byId("scale").textContent =
  `One cell is ${map.blocksPerCell === 1 ? "one block" : `${count(map.blocksPerCell)} blocks`}. ` +
  `The map shows the first ${count(map.blocks)} of ${count(volume.blocks)} blocks; ` +
  `no later one is in use.`;
for (const [kind, label] of kinds.entries()) {
  const swatch = element("span", { className: "swatch" });
  swatch.style.background = COLOURS[label];
  const total = map.cells.reduce((sum, counts) => sum + counts[kind], 0);
  byId("legend").append(element("li", {}, swatch, `${label} ${count(total)}`));
}
byId("map").onmousemove = describeCell;
byId("tree").append(fileItem(root, "/"));
choose(root, "/", byId("tree").querySelector("summary"));
