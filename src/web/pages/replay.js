/**
 * The script of the `trace --html` page. It replays the steps on a model of the cache and the log.
 */
import {
  BlockMap,
  byId,
  COLOURS,
  count,
  data,
  element,
  fillLegend,
  indexAt,
  kindOf,
  span,
  swatch,
} from "./block-map.js";

const { name, volume, start, capacity } = data;
const FACE_SLOTS = 64;
const LINES_AROUND = 60;
const PLAY_MS = 450;
const SAYS = {
  hit: "is in the cache: a hit",
  miss: "was not in the cache: a miss",
  fetch: "is fetched ahead of need",
  spare: "was used again, so the hand spares it once",
  evict: "is the victim, and leaves the cache",
  clean: "has been written back, and is clean",
  drop: "is no longer needed, and leaves the cache",
  read: "is read from the disk",
  write: "is written to the disk",
  flush: "The disk makes its writes durable.",
  commit: "The commit is durable: these changes will survive a power cut.",
  checkpoint: "Every copy has gone home, and the log is empty again.",
};

const operations = data.operations
  .filter(({ steps }) => steps.length > 0)
  .sort((a, b) => a.steps[0].order - b.steps[0].order);
const steps = operations
  .flatMap((operation, number) =>
    operation.steps.map((step, place) => Object.assign(step, { number, place })),
  )
  .sort((a, b) => a.order - b.order);
const positionOf = (step) => indexAt(steps, step.order, (other) => other.order);
const titleOf = ({ name: verb, path, error }) =>
  [verb, path, error && `(${error})`].filter(Boolean).join(" ");
const roleIn = (label) =>
  kindOf(label.replace(/^log: | of .*$/gs, "").replace("directory block", "directory"));

class Machine {
  slots = start.slots.map((slot) => slot && { ...slot });
  hand = start.hand;
  /** Places in the log: those before `committed` are durable. */
  committed = start.logHead;
  written = start.logHead;
  logged = [];
  totals = { hit: 0, miss: 0, read: 0, write: 0, commit: 0 };
  done = 0;
  lastSlot = 0;

  apply({ kind, access, block, label, slot, hand, secondChance, count: blocks = 1 }) {
    if (kind in this.totals) this.totals[kind] += blocks;
    if (slot !== undefined) {
      const isDirty =
        kind !== "clean" &&
        (Boolean(access && access !== "read") ||
          (this.slots[slot]?.block === block && this.slots[slot].dirty));
      this.slots[slot] =
        kind === "evict" || kind === "drop" ? null : { block, label, secondChance, dirty: isDirty };
      Object.assign(this, { hand, lastSlot: slot });
    } else if (kind === "write" && label.startsWith("log: ")) {
      const position = block - volume.logStart;
      for (let at = position; at < position + blocks; at++) this.logged[at] = label;
      this.written = Math.max(this.written, position + blocks);
    } else if (kind === "commit") this.committed = this.written;
    else if (kind === "checkpoint") Object.assign(this, { committed: 0, written: 0, logged: [] });
    this.done++;
  }
}

let machine = new Machine();
let player;
const map = new BlockMap(
  byId("map"),
  (block) => jumpTo((step) => step.block <= block && block < step.block + (step.count ?? 1)),
  16,
);

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [attribute, value] of Object.entries(attributes)) made.setAttribute(attribute, value);
  made.append(...children);
  return made;
}

/** A ring of slots, with each block's number outside it and its bits inside. */
function drawClock(step) {
  const size = Math.min(capacity, FACE_SLOTS);
  const first = machine.lastSlot - (machine.lastSlot % size);
  const turn = (index) => `rotate(${(360 * index) / size - 90})`;
  const parts = Array.from({ length: size }, (_, index) => {
    const slot = machine.slots[first + index];
    const isNow = step?.slot === first + index;
    const isUpsideDown = index > size / 2;
    const text = {
      x: isUpsideDown ? -158 : 158,
      y: 4,
      transform: isUpsideDown ? "rotate(180)" : "",
      "text-anchor": isUpsideDown ? "end" : "start",
    };
    return shape(
      "g",
      { transform: turn(index), class: isNow ? "slot now" : "slot" },
      shape(
        "title",
        {},
        `Slot ${first + index}: ${slot ? `block ${slot.block}, ${slot.label}` : "empty"}`,
      ),
      shape("rect", {
        x: 128,
        y: -5.5,
        width: 25,
        height: 11,
        fill: COLOURS[slot ? roleIn(slot.label) : "free"] ?? COLOURS.free,
      }),
      slot ? shape("text", text, `${slot.block}`) : "",
      slot?.secondChance ? shape("circle", { cx: 120, r: 3.6, class: "chance" }) : "",
      slot?.dirty
        ? shape("rect", { x: 105, y: -3.2, width: 6.4, height: 6.4, class: "dirty" })
        : "",
    );
  });
  const hasHand = machine.hand >= first && machine.hand < first + size;
  const hand = hasHand
    ? shape("path", {
        d: "M-8 -4L98 0L-8 4Z",
        class: "hand",
        transform: turn(machine.hand - first),
      })
    : "";
  byId("clock").replaceChildren(...parts, hand);
  byId("clock").dataset.hand = machine.hand;
  const part = capacity > size ? `Slots ${span(first, size)} of ${count(capacity)}. ` : "";
  byId("clock-note").textContent = `${part}The hand is at slot ${machine.hand}.`;
}

/** The latest places of the log, and a bar for all of it. */
function drawLog() {
  const { committed, written, logged } = machine;
  const from = Math.max(0, written - 96);
  const cells = Array.from({ length: written - from }, (_, index) => {
    const label = logged[from + index];
    const isRecord = label === "log: commit record";
    const cell = element(
      "span",
      { title: label ?? "", className: from + index < committed ? "" : "pending" },
      isRecord ? "C" : "",
    );
    cell.style.background = isRecord
      ? COLOURS.superblock
      : (COLOURS[roleIn(label ?? "log")] ?? COLOURS.log);
    return cell;
  });
  byId("log").replaceChildren(...cells);
  Object.assign(byId("log-bar"), { max: volume.logBlocks, value: written });
  byId("log-note").textContent =
    `${count(committed)} of ${count(volume.logBlocks)} blocks are committed, and ` +
    `${count(written - committed)} more are written.`;
}

/** Only the lines near the chosen one exist, so that a long trace stays quick. */
function fillAround(list, items, chosen, render, pick) {
  const from = Math.max(0, chosen - LINES_AROUND);
  const hadFocus = list.contains(document.activeElement);
  const lines = items.slice(from, chosen + LINES_AROUND).map((item, index) => {
    const className = from + index === chosen ? "chosen" : "";
    return element(
      "li",
      {},
      element("button", { type: "button", className, onclick: () => pick(item) }, ...render(item)),
    );
  });
  list.replaceChildren(...lines);
  const line = lines[chosen - from];
  list.scrollTop = line.offsetTop - list.clientHeight / 2;
  if (hadFocus) line.firstChild.focus({ preventScroll: true });
}

function stepLine({ kind, block, count: blocks = 1, label, access }) {
  const word = element(
    "b",
    { className: kind },
    /^(read|write)$/.test(kind) ? `disk ${kind}` : kind,
  );
  return label
    ? [
        word,
        swatch(roleIn(label)),
        `${span(block, blocks)} ${label}${access && access !== "read" ? ", changed" : ""}`,
      ]
    : [word];
}

function show(position) {
  const at = Math.max(0, Math.min(steps.length - 1, position));
  if (at < machine.done - 1) machine = new Machine();
  while (machine.done <= at && steps[machine.done]) machine.apply(steps[machine.done]);
  const step = steps[at];
  drawClock(step);
  drawLog();
  if (!step) return map.draw();
  const { kind, block, count: blocks = 1, label, access, number, place } = step;
  const operation = operations[number];
  const isNew = kind === "miss" && access === "overwrite";
  const says = isNew ? "gets a slot, and needs no read, since all of it is written" : SAYS[kind];
  byId("operation").textContent = titleOf(operation);
  byId("says").textContent = label
    ? `Block ${span(block, blocks)} (${label}) ${says}` +
      `${access === "update" ? ". It is changed" : ""}.`
    : says;
  const { hit, miss, read, write, commit } = machine.totals;
  byId("totals").textContent =
    `Step ${count(at + 1)} of ${count(steps.length)}. So far: ${count(hit)} hits, ` +
    `${count(miss)} misses, ${count(read)} disk reads, ${count(write)} disk writes, ` +
    `${count(commit)} commits.`;
  byId("position").value = at;
  fillAround(
    byId("operations"),
    operations,
    number,
    (item) => [titleOf(item)],
    (item) => show(positionOf(item.steps[0])),
  );
  fillAround(byId("steps"), operation.steps, place, stepLine, (item) => show(positionOf(item)));
  map.chosen = operation.steps
    .filter((other) => other.label)
    .map((other) => [other.block, other.count ?? 1]);
  map.cursor = label ? map.cellAt(block) : -1;
  map.draw();
}

/** To the next step that fits, going round at the end. */
function jumpTo(fits) {
  const later = steps.findIndex((step, at) => at >= machine.done && fits(step));
  const found = later >= 0 ? later : steps.findIndex(fits);
  if (found >= 0) show(found);
}

function play() {
  player = player
    ? clearInterval(player)
    : setInterval(() => (machine.done < steps.length ? moves.next() : play()), PLAY_MS);
  byId("play").textContent = player ? "Pause" : "Play";
}

const toOperation = (by) =>
  operations[steps[machine.done - 1]?.number + by] &&
  show(positionOf(operations[steps[machine.done - 1].number + by].steps[0]));
const moves = {
  back: () => show(machine.done - 2),
  next: () => show(machine.done),
  earlier: () => toOperation(-1),
  later: () => toOperation(1),
  play,
};
const KEYS = {
  ArrowLeft: moves.back,
  ArrowRight: moves.next,
  ArrowUp: moves.earlier,
  ArrowDown: moves.later,
  Home: () => show(0),
  End: () => show(steps.length),
  p: play,
};
for (const [id, move] of Object.entries(moves)) byId(id).onclick = move;
addEventListener("keydown", (event) => {
  if (!KEYS[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  KEYS[event.key]();
});
byId("position").max = steps.length - 1;
byId("position").oninput = ({ target }) => show(target.valueAsNumber);
document.title = `${name} · pintosfs trace`;
byId("title").textContent = name;
byId("scale").textContent =
  "As they were at the end. This operation's are lit. Click one for its next step.";
fillLegend(byId("legend"), false);
show(0);
