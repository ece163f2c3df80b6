/** Draws one step of a command: its sentence, the clock, the journal, threads, path and inode. */
import type { Counts, Frame, InodeState, JournalState, NamedBlock } from "../../../lab/data.js";
import { byId, type Child, count, element, fillList, link, span } from "../dom.js";
import { drawClock } from "../views/clock.js";
import { drawPointerTree } from "../views/pointer-tree.js";

type OnPick = (block: number) => void;

const SLOTS_SHOWN = 64;
const COUNT_NAMES: Record<keyof Counts, string> = {
  hits: "hits",
  misses: "misses",
  evictions: "evictions",
  readAhead: "read ahead",
  reads: "disk reads",
  writes: "disk writes",
  flushes: "flushes",
  commits: "commits",
};

const heading = (title: string, note = "") =>
  element("h2", {}, `${title} `, element("small", {}, note));
const list = (items: Child[][]) =>
  fillList(element("ul"), items, (parts) => element("li", {}, ...parts));

function drawCache({ slots, hand, slot, counts }: Frame): void {
  const size = Math.min(slots.length, SLOTS_SHOWN);
  const first = (slot ?? hand) - ((slot ?? hand) % size);
  drawClock(byId("clock"), { slots, first, size, hand, current: slot });
  const shown = slots.length > size ? `slots ${span(first, size)}` : `${size} slots`;
  const current = slot === undefined ? "" : `, step at ${slot}`;
  byId("clock-note").textContent = `${shown}, hand at ${hand}${current}`;
  byId("counts").replaceChildren(
    ...Object.entries(COUNT_NAMES).map(([key, name]) =>
      element("li", {}, `${name} `, element("b", {}, count(counts[key as keyof Counts]))),
    ),
  );
}

function drawJournal({ onlyInCache, inLog, committed }: JournalState): void {
  const state = (name: string, blocks: NamedBlock[]) =>
    element(
      "div",
      {},
      element("b", {}, `${name}: ${count(blocks.length)}`),
      fillList(element("ul"), blocks, ({ block, label }) =>
        element("li", { title: label }, `${block} ${label}`),
      ),
    );
  byId("journal").replaceChildren(
    heading("Journal", "a power cut keeps only the changes that are committed"),
    state("Only in cache", onlyInCache),
    state("→ In the log", inLog),
    state("→ Committed", committed),
  );
}

function inodeParts(inode: InodeState, blockSize: number, onPick: OnPick): Child[] {
  const { path, number, size, isInline, directPointers, pointers } = inode;
  const tree = element("ul");
  drawPointerTree(tree, pointers, onPick, isInline ? 0 : Math.ceil(size / blockSize));
  const where = isInline ? ", kept in the inode itself." : `; ${directPointers} direct pointers.`;
  const about = [link(`Block ${number}`, () => onPick(number)), `: ${count(size)} bytes${where}`];
  return [heading("Inode", path), element("p", {}, ...about), tree];
}

export function drawFrame(frame: Frame, blockSize: number, onPick: OnPick): void {
  const { threads = [], path, inode } = frame;
  byId("now").textContent = frame.sentence;
  drawCache(frame);
  drawJournal(frame.journal);
  const states = threads.map(({ name, state, waitsFor }) => [
    element("b", {}, name),
    `: ${state}${waitsFor ? ` for ${waitsFor}` : ""}`,
  ]);
  const lookups = path.map(({ directory, name, found }) => [
    element("b", {}, name),
    " in ",
    link(directory.label, () => onPick(directory.block)),
    found === undefined ? ": not there" : ` → inode ${found}`,
  ]);
  byId("file").replaceChildren(
    ...(states.length > 0 ? [heading("Threads"), list(states)] : []),
    heading("Path", lookups.length > 0 ? "" : "no name looked up"),
    list(lookups),
    ...(inode ? inodeParts(inode, blockSize, onPick) : [heading("Inode", "no file in use")]),
  );
}
