/** The script of the `inspect --html` page. */
import type { InspectData, ListedFile } from "../data.js";
import { branch, byId, count, element, fillList, link, readPageData, row } from "./dom.js";
import { drawBlockMap, indexAt, layOutBlocks, type MapView } from "./views/block-map.js";
import { drawDecodedBlock } from "./views/decoded-block.js";
import { drawLegend } from "./views/kinds.js";
import { drawPointerTree } from "./views/pointer-tree.js";

const ROOT_INODE = 1;

const data = await readPageData<InspectData>();
const { name, volume, files, decoded } = data;

/** For each inode, its first name, which has the details, and the names in it. */
const fileOf = new Map<number, ListedFile>();
const entriesOf = new Map<number, ListedFile[]>();
for (const file of files) {
  if (!fileOf.has(file.inode)) fileOf.set(file.inode, file);
  if (!entriesOf.get(file.parent)?.push(file)) entriesOf.set(file.parent, [file]);
}
const map = layOutBlocks(data);
const view: MapView = { largestCell: 24, chosen: [], onPick: showBlock };
const drawMap = () => drawBlockMap(byId("map"), map, view);
const numberInput = byId<HTMLInputElement>("number");

function bytes(size: number): string {
  const power = Math.min(4, Math.floor(Math.log2(size || 1) / 10));
  const unit = ["bytes", "KiB", "MiB", "GiB", "TiB"][power];
  return `${Number((size / 1024 ** power).toFixed(1))} ${unit}`;
}

function pathOf({ parent, name: last }: ListedFile): string {
  return parent === 0 ? last : `${pathOf(fileOf.get(parent)!).replace(/\/$/, "")}/${last}`;
}

function entryTable({ inode, parent }: ListedFile): HTMLElement {
  const dots = [
    { name: ".", inode, parent: 0 },
    { name: "..", inode: parent || inode, parent: 0 },
  ];
  const table = element("table", {}, row("th", "entry", "inode", "type"));
  return fillList(table, [...dots, ...(entriesOf.get(inode) ?? [])], (entry) => {
    const file = fileOf.get(entry.inode)!;
    const button = link(entry.name, () => choose(entry.parent ? entry : file));
    return row("td", button, `${entry.inode}`, file.type ?? "damaged");
  });
}

function showFile(named: ListedFile): void {
  const file = fileOf.get(named.inode)!;
  const { inode, type, size = 0, inline, pointers = [], error } = file;
  const where = inline
    ? ` Its ${type === "directory" ? "entries" : "contents"} lie in the inode itself.`
    : "";
  const about = [
    `A ${type} of ${bytes(size)}, with its inode in `,
    link(`block ${inode}`, () => showBlock(inode)),
    `.${where}`,
  ];
  const tree = element("ul");
  drawPointerTree(tree, pointers, showBlock);
  byId("file").replaceChildren(
    element("h2", {}, pathOf(named)),
    error ? element("p", { className: "error" }, error) : element("p", {}, ...about),
    tree,
    type === "directory" ? entryTable(file) : "",
  );
  const owned = inode === ROOT_INODE ? [] : map.runs.filter(([, , , owner]) => owner === inode);
  view.chosen = owned.map(([start, length]) => [start, length]);
}

function choose(file: ListedFile): void {
  showBlock(file.inode);
  showFile(file);
  drawMap();
}

function showBlock(block: number): void {
  const [start, , role, owner, index] = map.runs[indexAt(map.runs, block, ([first]) => first)]!;
  const file = fileOf.get(owner);
  const known = decoded[block];
  const label = file
    ? `${role === "directory" ? "directory block" : role} of ${pathOf(file)}`
    : role;
  const place = index === undefined ? [] : [`It is block ${index + block - start} of the file.`];
  const notes = role === "free" ? ["No file has it."] : place;
  drawDecodedBlock(byId("block"), known ?? { block, label, notes, fields: [] }, role);
  if (!known || known.isCut) {
    const command = element("code", {}, `pintosfs inspect IMAGE --block ${block}`);
    byId("block").append(element("p", {}, "For all of it, run ", command));
  }
  numberInput.value = `${block}`;
  view.chosen = [];
  view.cursor = block;
  if (file) showFile(file);
  else
    byId("file").replaceChildren(
      element("h2", {}, "No file"),
      element("p", {}, `Block ${block} belongs to no file that is listed here.`),
    );
  drawMap();
}

function fileItem(file: ListedFile): HTMLElement {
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
  const isOpen = file.inode === ROOT_INODE;
  return element("li", {}, entries ? branch(label, entries, fileItem, isOpen) : label);
}

document.title = `${name} · pintosfs`;
byId("title").textContent = name;
byId("summary").textContent =
  `${bytes(volume.size)} in blocks of ${volume.blockSize} bytes, ${volume.profile} profile: ` +
  `${count(volume.inodes)} inodes, ` +
  `${count(volume.usedBlocks)} blocks used, ${count(volume.freeBlocks)} free.`;
byId("scale").textContent =
  `One cell is ${map.scale === 1 ? "one block" : `${count(map.scale)} blocks`}. ` +
  "A cell with a stroke stands for a long run of blocks that are alike. " +
  "Click a cell, or use the arrow keys. Small files, and " +
  `${count(data.inlineDirectories)} of the directories, have no block but their inode.`;
drawLegend(byId("legend"), data, true);
numberInput.max = `${volume.blocks - 1}`;
numberInput.oninput = () => {
  if (numberInput.value !== "" && numberInput.validity.valid) showBlock(numberInput.valueAsNumber);
};
addEventListener("resize", drawMap);
byId("tree").append(...entriesOf.get(0)!.map(fileItem));
if (data.omitted)
  byId("tree").append(
    element("li", {}, `${count(data.omitted)} more files are left out of this page.`),
  );
choose(fileOf.get(ROOT_INODE)!);
