/** The script of the `inspect --html` page. */
import {
  BlockMap,
  byId,
  count,
  data,
  element,
  fillLegend,
  kindOf,
  span,
  swatch,
} from "./block-map.js";

const { name, volume, files, decoded } = data;
const PAGE_ITEMS = 200;
const LEVELS = ["", "indirect", "doubly indirect", "triply indirect"];

/** For each inode, its first name, which has the details, and the names in it. */
const fileOf = new Map();
const entriesOf = new Map();
for (const file of files) {
  if (!fileOf.has(file.inode)) fileOf.set(file.inode, file);
  if (!entriesOf.get(file.parent)?.push(file)) entriesOf.set(file.parent, [file]);
}
const map = new BlockMap(byId("map"), showBlock, 24);

function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(size || 1) / 10));
  return (
    `${Number((size / 1024 ** power).toFixed(1))} ` +
    `${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`
  );
}

function pathOf({ parent, name: last }) {
  return parent === 0 ? last : `${pathOf(fileOf.get(parent)).replace(/\/$/, "")}/${last}`;
}

const link = (text, onclick) =>
  element("button", { type: "button", className: "link", onclick }, text);
const blockLink = (block, length = 1) =>
  link(`block ${span(block, length)}`, () => showBlock(block));
const row = (tag, ...cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));

/** Long lists are built a page at a time, and only when they are opened. */
function fillList(list, items, render, from = 0) {
  list.append(...items.slice(from, from + PAGE_ITEMS).map(render));
  const left = items.length - from - PAGE_ITEMS;
  if (left <= 0) return list;
  const button = link(`… ${count(left)} more`, () => {
    more.remove();
    fillList(list, items, render, from + PAGE_ITEMS);
  });
  const more = list.tagName === "TABLE" ? row("td", button) : element("li", {}, button);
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
      `file block ${span(index, length)} → `,
      blockLink(block, length),
      note,
    );
  }
  const label = element("summary", {}, `${LEVELS[level]} `, blockLink(block));
  return element("li", {}, branch(label, children, pointerItem, children.length <= 4));
}

function entryTable({ inode, parent }) {
  const dots = [
    { name: ".", inode },
    { name: "..", inode: parent || inode },
  ];
  const table = element("table", {}, row("th", "entry", "inode", "type"));
  return fillList(table, [...dots, ...(entriesOf.get(inode) ?? [])], (entry) => {
    const file = fileOf.get(entry.inode);
    return row(
      "td",
      link(entry.name, () => choose(entry.parent ? entry : file)),
      `${entry.inode}`,
      file.type ?? "damaged",
    );
  });
}

function showFile(named) {
  const file = fileOf.get(named.inode);
  const { inode, type, size, inline, pointers = [], error } = file;
  const where = inline
    ? ` Its ${type === "directory" ? "entries" : "contents"} lie in the inode itself.`
    : "";
  byId("file").replaceChildren(
    element("h2", {}, pathOf(named)),
    error
      ? element("p", { className: "error" }, error)
      : element(
          "p",
          {},
          `A ${type} of ${bytes(size)}, with its inode in `,
          blockLink(inode),
          `.${where}`,
        ),
    fillList(element("ul"), pointers, pointerItem),
    type === "directory" ? entryTable(file) : "",
  );
  map.chosen =
    inode === 1
      ? []
      : map.runs.filter((run) => run.owner === inode).map((run) => [run.start, run.length]);
}

function choose(file) {
  showBlock(file.inode);
  showFile(file);
  map.draw();
}

function showBlock(block) {
  const { role, owner, start, index } = map.runAt(block);
  const file = fileOf.get(owner);
  const known = decoded[block];
  const label =
    known?.label ??
    (file ? `${role === "directory" ? "directory block" : role} of ${pathOf(file)}` : role);
  const place = index === undefined ? [] : [`It is block ${index + block - start} of the file.`];
  const notes = known?.notes ?? (role === "free" ? ["No file has it."] : place);
  const fields = (known?.fields ?? []).map(({ offset, size, name: field, value, bytes: hex }) =>
    row(
      "td",
      `${offset}`,
      element("code", {}, hex.replace(/..(?!$)/g, "$& ") + (size > 16 ? " …" : "")),
      field,
      value,
    ),
  );
  const rest =
    known && !known.isCut
      ? ""
      : element(
          "p",
          {},
          "For all of it, run ",
          element("code", {}, `pintosfs inspect IMAGE --block ${block}`),
        );
  byId("block").replaceChildren(
    element("h2", {}, swatch(kindOf(role)), `Block ${block}: ${label}`),
    element("p", {}, notes.join(" ")),
    fields.length > 0
      ? element("table", {}, row("th", "offset", "bytes", "field", "value"), ...fields)
      : "",
    rest,
  );
  byId("number").value = block;
  map.chosen = [];
  if (file) showFile(file);
  else
    byId("file").replaceChildren(
      element("h2", {}, "No file"),
      element("p", {}, `Block ${block} belongs to no file that is listed here.`),
    );
  map.cursor = map.cellAt(block);
  map.draw();
}

function fileItem(file) {
  const entries =
    file === fileOf.get(file.inode) &&
    file.type === "directory" &&
    (entriesOf.get(file.inode) ?? []);
  const label = entries
    ? element("summary", {}, file.name)
    : element("button", { type: "button" }, file.name);
  label.onclick = () => {
    document.querySelector(".chosen")?.classList.remove("chosen");
    label.classList.add("chosen");
    choose(file);
  };
  if (file.error) label.classList.add("error");
  return element("li", {}, entries ? branch(label, entries, fileItem, file.inode === 1) : label);
}

document.title = `${name} · pintosfs`;
byId("title").textContent = name;
byId("summary").textContent =
  `${bytes(volume.size)} in blocks of ${volume.blockSize} bytes, ${volume.profile} profile: ` +
  `${count(volume.inodes)} inodes, ` +
  `${count(volume.usedBlocks)} blocks used, ${count(volume.freeBlocks)} free.`;
byId("scale").textContent =
  `${map.scaleText} Click a cell, or use the arrow keys. Small files, and ` +
  `${count(data.inlineDirectories)} of the directories, have no block but their inode.`;
fillLegend(byId("legend"), true);
byId("number").max = volume.blocks - 1;
byId("number").oninput = ({ target }) =>
  target.value !== "" && target.validity.valid && showBlock(target.valueAsNumber);
byId("tree").append(...entriesOf.get(0).map(fileItem));
if (data.omitted)
  byId("tree").append(
    element("li", {}, `${count(data.omitted)} more files are left out of this page.`),
  );
choose(fileOf.get(1));
